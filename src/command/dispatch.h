/* The main port's dialect: requests, as lines or RESP, to commands. */
#pragma once

#include "command/call.h"

enum session_status dispatch_run(struct session *session, struct session_turn *turn);

/* For EXEC: finds the call's keys, in the executor's arena. False when memory is short. */
bool dispatch_find_keys(struct call *call);
