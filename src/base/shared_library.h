/* Loads a system library when a daemon first needs it, so that other daemons pay nothing for the library.
 *
 * Its user lists the functions once, in a macro, and expands the list twice: to a struct of function
 * pointers, and to their names in the same order. The names are one string, with a NUL after each, since an
 * array of pointers would have to be relocated at every start. */
#pragma once

#include "base/failure.h"

struct shared_library {
    const char *files;   /* the first that loads is used; a NUL after each */
    const char *symbols; /* a NUL after each */
    void *functions;     /* gets a pointer for each symbol */
    bool is_global;      /* libraries that are loaded later may use its symbols */
};

/* Returns a handle for dlsym and dlclose, or NULL with the system's reason. */
void *shared_library_load(struct shared_library library, struct failure *failure);

/* Makes one loaded library call `replacement` wherever it calls `symbol`, such as "malloc". The rest of the
 * process is not affected. No thread may be running in the library meanwhile. */
bool shared_library_redirect(void *handle, const char *symbol, void (*replacement)(void),
                             struct failure *failure);
