/* Every command, defined once: for dispatch, HELP, COMMAND and the reference in docs/. */
#pragma once

#include "base/bytes.h"
#include "command/command.h"

struct command_group {
    const char *name;
    const struct command *commands; /* ends with a NULL name */
};

/* Ends with a NULL name. */
extern const struct command_group command_groups[];

/* Its body may not `break`. */
#define COMMANDS_EACH(group, command)                                                                        \
    for (const struct command_group *(group) = command_groups; (group)->name; (group)++)                     \
        for (const struct command *(command) = (group)->commands; (command)->name; (command)++)

/* Both take a name in any letter case, and give NULL if there is no such command. */
const struct command *lookup_command(struct bytes name);
const struct command *lookup_subcommand(const struct command *command, struct bytes name);

/* The command that an unknown name was probably meant to be, or NULL. */
const struct command *lookup_suggestion(struct bytes name);
