#include "base/shared_library.h"

#include <dlfcn.h>
#include <errno.h>
#include <link.h>
#include <stdint.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

static const char *next_name(const char *name) {
    return name + strlen(name) + 1;
}

/* If no file loads, the reason for the first is reported, which is the usual one. */
static void *open_first(struct shared_library library, struct failure *failure) {
    for (const char *file = library.files; *file; file = next_name(file)) {
        void *handle = dlopen(file, RTLD_NOW | (library.is_global ? RTLD_GLOBAL : RTLD_LOCAL));
        if (handle) return handle;
        if (file == library.files) failure_set(failure, "%s", dlerror());
    }
    return NULL;
}

void *shared_library_load(struct shared_library library, struct failure *failure) {
    void *handle = open_first(library, failure);
    char *pointers = library.functions;
    for (const char *symbol = library.symbols; handle && *symbol; symbol = next_name(symbol)) {
        void *function = dlsym(handle, symbol);
        if (!function) {
            failure_set(failure, "%s", dlerror());
            dlclose(handle);
            return NULL;
        }
        pointers = mempcpy(pointers, &function, sizeof function);
    }
    return handle;
}

/* Redirecting. A library calls a function of another through a slot in its own global offset table, which the
 * dynamic linker has filled as the library's relocations told it to. The relocations say which slot is whose.
 */

static uintptr_t dynamic_value(const struct link_map *map, Elf64_Sxword tag) {
    for (const Elf64_Dyn *entry = map->l_ld; entry->d_tag != DT_NULL; entry++)
        if (entry->d_tag == tag) return entry->d_un.d_val;
    return 0;
}

/* glibc has turned the library's offsets into addresses, and musl has not. */
static void *address_in(const struct link_map *map, uintptr_t place) {
    return (void *)(place < map->l_addr ? map->l_addr + place
                                        : place); /* NOLINT(performance-no-int-to-ptr) */
}

/* The slot's page is usually read-only by now. It stays writable, since it may also hold variables. */
static bool fill_slot(void (**slot)(void), void (*function)(void)) {
    size_t page_bytes = (size_t)sysconf(_SC_PAGESIZE);
    if (mprotect((char *)slot - (uintptr_t)slot % page_bytes, page_bytes, PROT_READ | PROT_WRITE) != 0)
        return false;
    *slot = function;
    return true;
}

bool shared_library_redirect(void *handle, const char *symbol, void (*replacement)(void),
                             struct failure *failure) {
    /* Calls are in the first list, or in the second if the library was built with -fno-plt. */
    static const struct {
        Elf64_Sxword start, size;
    } lists[] = {{DT_JMPREL, DT_PLTRELSZ}, {DT_RELA, DT_RELASZ}};
    struct link_map *map = NULL;
    if (dlinfo(handle, RTLD_DI_LINKMAP, &map) != 0) return failure_set(failure, "%s", dlerror());
    const Elf64_Sym *symbols = address_in(map, dynamic_value(map, DT_SYMTAB));
    const char *names = address_in(map, dynamic_value(map, DT_STRTAB));
    bool is_found = false;
    for (size_t list = 0; list < COUNT_OF(lists); list++) {
        const Elf64_Rela *relocations = address_in(map, dynamic_value(map, lists[list].start));
        for (size_t i = 0; i < dynamic_value(map, lists[list].size) / sizeof *relocations; i++) {
            if (strcmp(names + symbols[ELF64_R_SYM(relocations[i].r_info)].st_name, symbol) != 0) continue;
            if (!fill_slot(address_in(map, relocations[i].r_offset), replacement))
                return failure_set(failure, "%s: cannot redirect %s: %s", map->l_name, symbol,
                                   strerror(errno));
            is_found = true;
        }
    }
    return is_found || failure_set(failure, "%s does not import %s", map->l_name, symbol);
}
