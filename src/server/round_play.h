/* Serves the connections of a round (round.h). For the worker's thread. */
#pragma once

#include "server/connection.h"

static inline bool round_suits(const struct connection *connection) {
    return connection->state == CONNECTION_OPEN && !connection->transport.tls &&
           input_is_empty(&connection->input) && !connection->input.comes_in_bulk;
}

/* Adds the connection to its worker's round. If the round is full, it is served first. */
void round_join(struct connection *connection);

/* Serves the members of the worker's round, and may close them. */
void round_play(struct worker *worker);
