/* The dialect of memcached_port: memcached's text protocol, on database 0. */
#pragma once

#include "command/session.h"

enum session_status memcached_run(struct session *session, struct session_turn *turn);

/* The key of the first request in `input`. It runs nothing. */
bool memcached_guess_key(struct session *session, struct bytes input, struct store_key *key);
