/* The main port's dialect: requests, as lines or RESP, to commands. */
#pragma once

#include "command/call.h"

enum session_status dispatch_run(struct session *session, struct session_turn *turn);

/* The second word of the first request in `input`, which most often is a key. It runs nothing. */
bool dispatch_guess_key(struct session *session, struct bytes input, struct store_key *key);

/* For EXEC: finds the call's keys, in the executor's arena. False when memory is short. */
bool dispatch_find_keys(struct call *call);
