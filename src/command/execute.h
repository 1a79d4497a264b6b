/* Running a command that has passed its checks. */
#pragma once

#include "command/call.h"

/* Finds the call's keys, in the executor's arena. False when memory is short. */
bool execute_find_keys(struct call *call);

/* For COMMAND_SCRIPTING, and a transaction that has such a command. store_unlock ends it. */
void execute_lock_for_script(const struct call *call);

/* Every command of the table runs through this: it locks the keys, runs the handler and counts it. Inside
 * EXEC that is a step of its own within the outer one, so that what it was promised ends with it. */
void execute_command(struct call *call);
