#include "command/table.h"

#include "base/arithmetic.h"
#include "base/compiler.h"
#include "base/spelling.h"
#include "command/rows.h"

const struct command_group command_groups[] = {
    {"Values", value_commands},
    {"Counters", counter_commands},
    {"Hashes", hash_commands},
    {"Sets", set_commands},
    {"Sorted sets", sorted_set_commands},
    {"Lists", list_commands},
    {"Keys", key_commands},
    {"Expiry", expiry_commands},
    {"Leases", lease_commands},
    {"Events", event_commands},
    {"Transactions", transaction_commands},
    {"Scripts", script_commands},
    {"Connection", connection_commands},
    {"Persistence", persistence_commands},
    {"Server", server_commands},
    {0},
};

/* ---- From a name to its command ---- */

enum {
    LOOKUP_SLOT_BITS = 9,
    LOOKUP_SLOTS = 1 << LOOKUP_SLOT_BITS,
    LOOKUP_SHORTEST_NAME = 2,
    LOOKUP_LONGEST_NAME = 16
};

/* A name as two words that compare in one go: its first and its last bytes, which may overlap. Every byte has
 * the bit set that makes a letter lower case. That confuses only one other byte with a byte of a name: 0x7f
 * with '_'. */
struct folded_name {
    uint64_t head, tail;
    size_t length;
};

static struct lookup_slot {
    struct folded_name name;
    const struct command *command;
} slots[LOOKUP_SLOTS];

static inline uint64_t fold_word(const char *letters, size_t count) {
    uint64_t word = 0;
    memcpy(&word, letters, count);
    return word | 0x2020202020202020;
}

static inline struct folded_name fold_ends(struct bytes name, size_t count) {
    return (struct folded_name){fold_word(name.data, count),
                                fold_word(name.data + name.length - count, count), name.length};
}

static inline struct folded_name fold(struct bytes name) {
    return name.length < 4 ? fold_ends(name, 2) : name.length < 8 ? fold_ends(name, 4) : fold_ends(name, 8);
}

/* The slot that has the name, or the empty one where it would go. */
static inline size_t find_slot(struct folded_name name) {
    size_t index = ((name.head * 2 + name.tail) * GOLDEN_RATIO) >> (64 - LOOKUP_SLOT_BITS);
    for (;; index = (index + 1) % LOOKUP_SLOTS) {
        const struct folded_name *held = &slots[index].name;
        if (LIKELY(held->head == name.head && held->tail == name.tail && held->length == name.length) ||
            held->length == 0)
            return index;
    }
}

/* Before main, so that threads only ever read the slots. */
__attribute__((constructor)) static void fill_slots(void) {
    COMMANDS_EACH(group, command) {
        struct folded_name name = fold(bytes_of(command->name));
        slots[find_slot(name)] = (struct lookup_slot){name, command};
    }
}

const struct command *lookup_command(struct bytes name) {
    if (name.length < LOOKUP_SHORTEST_NAME || name.length > LOOKUP_LONGEST_NAME) return NULL;
    return slots[find_slot(fold(name))].command;
}

const struct command *lookup_subcommand(const struct command *command, struct bytes name) {
    for (const struct command *each = command->subcommands; each && each->name; each++)
        if (bytes_are_word(name, strchr(each->name, '|') + 1)) return each;
    return NULL;
}

const struct command *lookup_suggestion(struct bytes name) {
    const struct command *best = NULL;
    size_t best_distance = SIZE_MAX;
    COMMANDS_EACH(group, command) {
        size_t distance = spelling_distance(name, command->name);
        if (distance >= best_distance || !spelling_is_near(distance, command->name)) continue;
        best = command;
        best_distance = distance;
    }
    return best;
}
