/* Running a command that has passed its checks. */
#pragma once

#include "command/call.h"
#include "command/operation.h"

/* Finds the call's keys, in the executor's arena. False when memory is short. */
bool execute_find_keys(struct call *call);

/* About how many bytes the items of the call's keys will take afterwards. 0 if it writes little. With nothing
 * locked. */
size_t execute_stored_bytes(const struct call *call);

static inline struct operation execute_operation(const struct call *call) {
    return (struct operation){.name = call->command->name,
                              .keys = call->keys,
                              .key_count = call->key_count,
                              .changes_keys = call->command->flags & COMMAND_WRITES,
                              .runs_script = call->command->flags & COMMAND_SCRIPTING,
                              .blob = call->blob};
}

/* Runs the handler as one operation. Every command of the table comes this way, also from EXEC and scripts.
 */
void execute_command(struct call *call);
