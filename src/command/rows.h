/* Short words for the rows of the command table, and the groups of rows. */
#pragma once

#include "command/command.h"

/* clang-format off */
#define NO_KEYS {0, 0, 0}
#define ONE_KEY {1, 1, 1}
#define TWO_KEYS {1, 2, 1}
#define ALL_KEYS {1, -1, 1}
#define PAIRS {1, -1, 2}
#define SCRIPT_KEYS {3, -1, 1}
/* clang-format on */

enum {
    READ = COMMAND_FAST,
    SLOW_READ = 0,
    WRITE = COMMAND_WRITES | COMMAND_FAST,
    STORE = WRITE | COMMAND_STORES,
    SLOW_WRITE = COMMAND_WRITES,
    REMOVE = WRITE | COMMAND_ADDS_NOTHING,
    SLOW_REMOVE = SLOW_WRITE | COMMAND_ADDS_NOTHING,
    ACT = COMMAND_ACTS | COMMAND_FAST,
    SLOW_ACT = COMMAND_ACTS,
};

/* In types/ */
extern const struct command value_commands[], counter_commands[], key_commands[], expiry_commands[],
    lease_commands[], hash_commands[], set_commands[], sorted_set_commands[], list_commands[];

/* In server/ */
extern const struct command event_commands[], transaction_commands[], script_commands[],
    connection_commands[], persistence_commands[], server_commands[];
