/* The hooks that a session with CLIENT TRACKING on calls around its commands and turns. */
#pragma once

#include "command/call.h"

/* Tracks the keys that the command read. Call it after the handler, with the keys still locked. */
void tracking_after_command(const struct call *call);

/* CLIENT CACHING applies to one request, even if that request is refused. */
void tracking_end_caching(struct session *session);

/* These keep the tracker's position in the output up to date. */
void tracking_begin_turn(struct session *session, const struct session_turn *turn);
void tracking_end_turn(struct session *session, const struct session_turn *turn);

/* Call it between turns, when at most `bytes` of output wait for the socket. Releases the invalidations
 * that were held for the replies before those bytes. */
void tracking_note_unsent(struct session *session, size_t bytes);
