/* A session's watched keys, and the commands that it has queued since MULTI. */
#pragma once

#include "command/call.h"

/* Queues the call and replies, if MULTI is open and the command is one to queue. */
bool transaction_queue(const struct call *call);

/* Before EXEC, claims the working memory that no command may lack once the first has written. False if EXEC
 * falls short. */
bool transaction_claim_scratch(const struct call *exec);

/* operation_must_wait for all that is queued, before EXEC. */
bool transaction_must_wait(const struct call *exec);

/* A request was refused: if MULTI is open, its EXEC will be too. */
void transaction_spoil(struct session *session);

/* Drops the queue and the watches. With nothing locked, or everything. */
void transaction_end(struct session *session);

size_t transaction_held_bytes(const struct transaction *transaction);

command_handler command_multi, command_discard, command_exec, command_watch, command_unwatch;
