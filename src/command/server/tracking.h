/* What a session with CLIENT TRACKING on does beside running its commands. */
#pragma once

#include "command/call.h"

/* After the handler, with the keys still locked. */
void tracking_after_command(const struct call *call);

/* A request uses up a CLIENT CACHING, also if it is refused. */
void tracking_end_caching(struct session *session);

/* They count what the turn writes. */
void tracking_begin_turn(struct session *session, const struct session_turn *turn);
void tracking_end_turn(struct session *session, const struct session_turn *turn);

/* Between turns: at most so many bytes wait for the socket. Sends on the invalidations that were held for the
 * replies before those. */
void tracking_note_unsent(struct session *session, size_t bytes);
