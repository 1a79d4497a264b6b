/* What the table says of a command. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

struct call;

enum command_flag {
    COMMAND_WRITES = 1 << 0,      /* may change keys */
    COMMAND_FAST = 1 << 1,        /* takes no time unless its request or reply is large, so it is not timed */
    COMMAND_BEFORE_AUTH = 1 << 2, /* runs without the password */
    COMMAND_NOT_QUEUED = 1 << 3,  /* runs at once inside MULTI */
    COMMAND_NOT_IN_MULTI = 1 << 4, /* is refused inside MULTI */
    COMMAND_WHILE_SUBSCRIBED = 1 << 5,
    COMMAND_WHILE_STREAMING = 1 << 6, /* runs after EVENTS */
    COMMAND_SECRET = 1 << 7,          /* its arguments may hold the password */
    COMMAND_COUNTED_KEYS = 1 << 8,    /* the argument before its keys says how many there are */
    COMMAND_NOT_IN_SCRIPT = 1 << 9,   /* nor its subcommands; NOT_QUEUED and NOT_IN_MULTI imply it */
    COMMAND_STORES = 1 << 10,         /* its arguments become whole items */
    COMMAND_PUSHES = 1 << 11,         /* answers with pushes, which CLIENT REPLY does not hold back */
    COMMAND_SCRIPTING = 1 << 12, /* runs inside store_lock_for_script, and its keys are not locked ahead */
    COMMAND_KEEPS_CACHING = 1 << 13,   /* does not use up a CLIENT CACHING */
    COMMAND_ADDS_NOTHING = 1 << 14,    /* a write that only removes data or changes a deadline */
    COMMAND_ACTS = 1 << 15,            /* changes something other than keys, as PUBLISH and CONFIG SET do */
    COMMAND_HAS_DESTINATION = 1 << 16, /* its second key is copy_destination, perhaps in another database */
    COMMAND_HAS_EFFECTS = COMMAND_WRITES | COMMAND_ACTS,
};

/* The arguments that are keys: `first`, then every `step`th up to `last`, which counts from the end if it is
 * negative. They are locked while the handler runs. */
struct key_positions {
    int8_t first, last, step;
};

struct command {
    const char *name; /* in lower case; a subcommand's is like "config|get" */
    void (*run)(struct call *call);
    int arity; /* the number of words, the name included; -n: at least n */
    unsigned flags;
    struct key_positions keys;
    const char *arguments, *summary, *example;
    const struct command *subcommands; /* ends with a NULL name */
};

static inline bool may_add_data(const struct command *command) {
    return (command->flags & (COMMAND_WRITES | COMMAND_ADDS_NOTHING)) == COMMAND_WRITES;
}
