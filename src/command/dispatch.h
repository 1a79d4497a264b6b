/* A client's request is checked, and then refused, queued for EXEC or run. */
#pragma once

#include "command/call.h"

enum dispatch_result {
    DISPATCH_RAN,
    DISPATCH_ANSWERED,  /* it was refused or queued */
    DISPATCH_POSTPONED, /* dispatch it again when the session has waited */
};

/* `call->command` is what the first word names, or NULL. `key` is the command's only key, if that has been
 * hashed already. */
enum dispatch_result dispatch_request(struct call *call, struct store_key *key,
                                      const struct request *request);
