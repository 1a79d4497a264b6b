/* From a name in any letter case to its command. */
#pragma once

#include "base/bytes.h"
#include "command/table.h"

enum { LOOKUP_SLOT_BITS = 8, LOOKUP_SLOTS = 1 << LOOKUP_SLOT_BITS, LOOKUP_LONGEST_NAME = 16 };

/* A name with the bit set that makes letters lower case. Names are letters only, so no others collide. */
struct folded_name {
    uint64_t words[2];
};

struct command_lookup {
    struct lookup_slot {
        struct folded_name name;
        const struct command *command;
    } slots[LOOKUP_SLOTS];
};

void lookup_init(struct command_lookup *lookup);

/* NULL if there is none. */
const struct command *lookup_command(const struct command_lookup *lookup, struct bytes name);
const struct command *lookup_subcommand(const struct command *command, struct bytes name);

/* The command that an unknown name was probably meant to be, or NULL. */
const struct command *lookup_suggestion(struct bytes name);
