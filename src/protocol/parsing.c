#include "protocol/parsing.h"

#include "protocol/foreign.h"

enum request_result parsing_fail(struct parsing *parsing, const char *error) {
    failure_set(parsing->error, "%s", error);
    return REQUEST_FATAL;
}

enum request_result parsing_reject_http(struct parsing *parsing) {
    failure_set(parsing->error, "ERR " FOREIGN_HTTP_CAUSE);
    return REQUEST_HTTP;
}

enum request_result parsing_exceed(struct parsing *parsing, enum limit limit) {
    const struct request_limits *limits = parsing->limits;
    struct failure *error = parsing->error;
    if (limits->before_auth) {
        failure_set(error, "ERR request too large: the limit is %d KiB before AUTH; send the password first",
                    REQUEST_MAX_BYTES_BEFORE_AUTH >> 10);
        return REQUEST_FATAL;
    }
    if (limit == LIMIT_ARGUMENTS)
        failure_set(error, "ERR too many arguments: the limit is %d in a request", REQUEST_MAX_ARGUMENTS);
    else if (limit == LIMIT_ARGUMENT_BYTES)
        failure_set(
            error,
            "ERR argument too large: the limit is %zu bytes for a value (max_value_size) and %d for a key",
            limits->max_value_bytes, MAX_KEY_BYTES);
    else
        failure_set(error, "ERR request too large: the limit is %zu bytes (from max_client_buffers)",
                    limits->max_request_bytes);
    return REQUEST_REFUSED;
}
