/* Running a command that has passed its checks. */
#pragma once

#include "command/call.h"
#include "command/operation.h"

/* Finds the call's keys, in the executor's arena. False when memory is short. */
bool execute_find_keys(struct call *call);

/* Whether the call changes a part of a string and keeps the rest, as APPEND and SETRANGE do. */
bool execute_patches_value(const struct call *call);

/* About how many bytes the items of the call's keys will take afterwards. 0 if it writes little. For an
 * APPEND it may lock the key, so then nothing may be locked yet. */
size_t execute_stored_bytes(const struct call *call);

/* About the most scratch memory that the call takes, as far as its arguments tell. */
size_t execute_scratch_bytes(const struct call *call);

static inline struct operation execute_operation(const struct call *call) {
    return (struct operation){.name = call->command->name,
                              .keys = call->keys,
                              .key_count = call->key_count,
                              .changes_keys = call->command->flags & COMMAND_WRITES,
                              .runs_script = call->command->flags & COMMAND_SCRIPTING,
                              .blob = call->blob};
}

/* Runs the handler of a client's own request, whose keys have been found, as one operation. */
void execute_request(struct call *call);

/* The same in fewer instructions, for a call that has one key and no blob, and is no script. */
void execute_usual_request(struct call *call);

/* Asked once a nested command's keys are found. False, after an error, keeps the command from running. */
typedef bool execute_gate(void *context, const struct call *call);

/* Like execute_request, for a command of EXEC or of a script. Finds its keys, and frees its scratch memory
 * afterwards. If the command falls short of memory it changes nothing, and either gets an error or leaves the
 * whole transaction to be run again. `gate` may be NULL. */
void execute_nested(struct call *call, execute_gate *gate, void *context);
