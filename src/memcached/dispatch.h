/* From a parsed memcached request to the function that serves it. */
#pragma once

#include "memcached/call.h"

/* Runs the request as one operation. `value` is the request's own, and may be pointed at a copy. If false, it
 * has not run: ask again after the session's task. */
bool memcached_execute(const struct memcached_call *call, struct bytes *value);

/* In its place, for a client that has yet to give the password. */
void memcached_execute_before_login(const struct memcached_call *call);

/* For what the parser has refused: a request, one whose value is being skipped, and the whole connection. */
void memcached_refuse(const struct memcached_call *call);
void memcached_refuse_too_large(const struct memcached_call *call);
void memcached_refuse_for_good(const struct memcached_call *call);
