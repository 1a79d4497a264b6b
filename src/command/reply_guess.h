/* A transaction or a script that has written cannot wait for room in max_client_buffers any more. So before
 * it starts, it waits until it can have what its replies might take. That is a guess, and it should be a
 * close one: too low costs a client its reply, and too high makes a small request wait, and closes readers
 * that have stalled in its way. */
#pragma once

#include "command/call.h"

/* Whether other clients hold so little that guessing from the items is not worth the lookups. Ask with the
 * transaction's locks held, or those who wait for the same locks would all count on the same room. */
bool reply_guess_is_needless(const struct call *call);

/* From the call's arguments and the sizes of its items. A script is taken to return its declared keys. */
size_t reply_guess_bytes(const struct call *call);

/* False if the request has to wait. A guess is never a reason to refuse a request. */
bool reply_guess_claim(const struct call *call, size_t guessed_bytes);
