#include "http/status.h"

#include <stdarg.h>
#include <stdio.h>

#include "base/units.h"

const char *status_phrase(enum status status) {
    static const struct {
        enum status status;
        const char *phrase;
    } phrases[] = {
        {STATUS_OK, "OK"},
        {STATUS_NO_CONTENT, "No Content"},
        {STATUS_NOT_MODIFIED, "Not Modified"},
        {STATUS_BAD_REQUEST, "Bad Request"},
        {STATUS_UNAUTHORIZED, "Unauthorized"},
        {STATUS_FORBIDDEN, "Forbidden"},
        {STATUS_NOT_FOUND, "Not Found"},
        {STATUS_METHOD_NOT_ALLOWED, "Method Not Allowed"},
        {STATUS_REQUEST_TIMEOUT, "Request Timeout"},
        {STATUS_CONFLICT, "Conflict"},
        {STATUS_PRECONDITION_FAILED, "Precondition Failed"},
        {STATUS_CONTENT_TOO_LARGE, "Content Too Large"},
        {STATUS_URI_TOO_LONG, "URI Too Long"},
        {STATUS_EXPECTATION_FAILED, "Expectation Failed"},
        {STATUS_HEADERS_TOO_LARGE, "Request Header Fields Too Large"},
        {STATUS_NOT_IMPLEMENTED, "Not Implemented"},
        {STATUS_UNAVAILABLE, "Service Unavailable"},
        {STATUS_VERSION_NOT_SUPPORTED, "HTTP Version Not Supported"},
        {STATUS_INSUFFICIENT_STORAGE, "Insufficient Storage"},
    };
    for (size_t i = 0; i < COUNT_OF(phrases); i++)
        if (phrases[i].status == status) return phrases[i].phrase;
    return "";
}

bool refusal_set(struct refusal *refusal, enum status status, const char *format, ...) {
    va_list values;
    va_start(values, format);
    vsnprintf(refusal->why.text, sizeof refusal->why.text, format, values);
    va_end(values);
    refusal->status = status;
    return false;
}

bool refusal_for_memory(struct refusal *refusal) {
    return refusal_set(refusal, STATUS_UNAVAILABLE, "the server is out of memory");
}

bool refusal_for_value_size(struct refusal *refusal, size_t max_value_bytes) {
    char limit[UNITS_TEXT_BYTES];
    return refusal_set(refusal, STATUS_CONTENT_TOO_LARGE, "the value is too large (max_value_size is %s)",
                       units_format_size(limit, max_value_bytes));
}
