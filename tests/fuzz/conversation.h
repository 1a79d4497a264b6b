/* Two clients of a small cache, with no sockets. The first speaks `dialect`, the second lines and RESP.
 *
 *   @@c        the other client speaks; it connects if it is not connected
 *   @@e        the speaker ends its input
 *   @@t  @@T   a second passes, or an hour, and the store's upkeep runs
 *   @@x        20,000 letters
 *   @@1 - @@9  from here on, input arrives this many bytes at a time; @@0 ends that
 *
 * Any mark also cuts the input. A script with a digit among its marks is played with its cuts and without,
 * and both must leave the same items behind. A session must make progress, and no waiter, subscription or
 * buffer may outlive its client. */
#pragma once

#include "session/session.h"

void conversation_fuzz(const struct session_dialect *dialect, struct bytes script);
