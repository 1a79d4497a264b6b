#include "encode.h"

#include "base/number.h"
#include "workload.h"

static void append_number(struct buffer *out, const char *before, uint64_t number, const char *after) {
    char digits[NUMBER_MAX_DIGITS];
    buffer_append_text(out, before);
    buffer_append(out, digits, number_format_unsigned(digits, number));
    buffer_append_text(out, after);
}

static void append_bulk(struct buffer *out, struct bytes string) {
    append_number(out, "$", string.length, "\r\n");
    buffer_append_bytes(out, string);
    buffer_append_text(out, "\r\n");
}

static void append_key(struct buffer *out, enum protocol protocol, uint64_t key) {
    char name[KEY_BYTES];
    workload_spell_key(name, key);
    if (protocol == PROTOCOL_RESP) {
        append_bulk(out, (struct bytes){name, sizeof name});
    } else {
        buffer_append_text(out, " ");
        buffer_append(out, name, sizeof name);
    }
}

void encode_read(struct buffer *out, enum protocol protocol, const uint64_t *keys, size_t count) {
    if (protocol == PROTOCOL_MEMCACHED)
        buffer_append_text(out, "get");
    else if (protocol != PROTOCOL_RESP)
        buffer_append_text(out, count == 1 ? "GET" : "MGET");
    else if (count == 1)
        buffer_append_text(out, "*2\r\n$3\r\nGET\r\n");
    else
        append_number(out, "*", count + 1, "\r\n$4\r\nMGET\r\n");

    for (size_t i = 0; i < count; i++) append_key(out, protocol, keys[i]);
    if (protocol != PROTOCOL_RESP) buffer_append_text(out, "\r\n");
}

static void write_resp(struct buffer *out, uint64_t key, struct bytes value, uint64_t ttl_seconds) {
    buffer_append_text(out, ttl_seconds ? "*5\r\n$3\r\nSET\r\n" : "*3\r\n$3\r\nSET\r\n");
    append_key(out, PROTOCOL_RESP, key);
    append_bulk(out, value);
    if (!ttl_seconds) return;
    char digits[NUMBER_MAX_DIGITS];
    buffer_append_text(out, "$2\r\nEX\r\n");
    append_bulk(out, (struct bytes){digits, number_format_unsigned(digits, ttl_seconds)});
}

static void write_line(struct buffer *out, uint64_t key, struct bytes value, uint64_t ttl_seconds) {
    buffer_append_text(out, "SET");
    append_key(out, PROTOCOL_LINE, key);
    buffer_append_text(out, " ");
    buffer_append_bytes(out, value);
    if (ttl_seconds) append_number(out, " EX ", ttl_seconds, "");
    buffer_append_text(out, "\r\n");
}

static void write_memcached(struct buffer *out, uint64_t key, struct bytes value, uint64_t ttl_seconds) {
    buffer_append_text(out, "set");
    append_key(out, PROTOCOL_MEMCACHED, key);
    append_number(out, " 0 ", ttl_seconds, "");
    append_number(out, " ", value.length, "\r\n");
    buffer_append_bytes(out, value);
    buffer_append_text(out, "\r\n");
}

void encode_write(struct buffer *out, enum protocol protocol, uint64_t key, struct bytes value,
                  uint64_t ttl_seconds) {
    if (protocol == PROTOCOL_RESP)
        write_resp(out, key, value, ttl_seconds);
    else if (protocol == PROTOCOL_MEMCACHED)
        write_memcached(out, key, value, ttl_seconds);
    else
        write_line(out, key, value, ttl_seconds);
}
