/* Status codes, and the reasons that go with them. */
#pragma once

#include <stddef.h>

#include "base/failure.h"

enum status {
    STATUS_OK = 200,
    STATUS_NO_CONTENT = 204,
    STATUS_NOT_MODIFIED = 304,
    STATUS_BAD_REQUEST = 400,
    STATUS_UNAUTHORIZED = 401,
    STATUS_FORBIDDEN = 403,
    STATUS_NOT_FOUND = 404,
    STATUS_METHOD_NOT_ALLOWED = 405,
    STATUS_REQUEST_TIMEOUT = 408,
    STATUS_CONFLICT = 409,
    STATUS_PRECONDITION_FAILED = 412,
    STATUS_CONTENT_TOO_LARGE = 413,
    STATUS_URI_TOO_LONG = 414,
    STATUS_EXPECTATION_FAILED = 417,
    STATUS_HEADERS_TOO_LARGE = 431,
    STATUS_NOT_IMPLEMENTED = 501,
    STATUS_UNAVAILABLE = 503,
    STATUS_VERSION_NOT_SUPPORTED = 505,
    STATUS_INSUFFICIENT_STORAGE = 507,
};

const char *status_phrase(enum status status);

/* Why a request is not served. */
struct refusal {
    enum status status;
    struct failure why;
};

/* Always false, so that a check can end with `return refusal_set(...)`. */
bool refusal_set(struct refusal *refusal, enum status status, const char *format, ...) PRINTF_LIKE(3, 4);

/* Always false, both. */
bool refusal_for_memory(struct refusal *refusal);
bool refusal_for_value_size(struct refusal *refusal, size_t max_value_bytes);

#define TYPE_TEXT "text/plain; charset=utf-8"
#define TYPE_JSON "application/json"

/* For "%.*s": the start of some bytes that a client sent. */
#define QUOTED(bytes) (int)((bytes).length < 80 ? (bytes).length : 80), (bytes).data
