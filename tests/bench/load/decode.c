#include "decode.h"

#include "base/number.h"
#include "workload.h"

/* Once `result` is not DECODE_OK it stays, and nothing more is taken. So a caller checks only at the end. */
struct reader {
    struct bytes rest;
    enum decode_result result;
};

static struct bytes split_off(struct bytes *text, size_t length) {
    struct bytes front = {text->data, length};
    *text = (struct bytes){text->data + length, text->length - length};
    return front;
}

static inline bool skip(struct bytes *text, const char *prefix) {
    if (!bytes_start_with(*text, bytes_of(prefix))) return false;
    split_off(text, strlen(prefix));
    return true;
}

static void expect(struct reader *reader, bool condition) {
    if (!condition && reader->result == DECODE_OK) reader->result = DECODE_UNEXPECTED;
}

/* Takes `length` bytes and the line end behind them. */
static struct bytes take_data(struct reader *reader, uint64_t length) {
    if (reader->result == DECODE_OK && (reader->rest.length < 2 || reader->rest.length - 2 < length))
        reader->result = DECODE_INCOMPLETE;
    if (reader->result != DECODE_OK) return bytes_of("");
    struct bytes data = split_off(&reader->rest, length);
    expect(reader, skip(&reader->rest, "\r\n"));
    return data;
}

static struct bytes take_line(struct reader *reader) {
    const char *end = memchr(reader->rest.data, '\r', reader->rest.length);
    return take_data(reader, end ? (size_t)(end - reader->rest.data) : reader->rest.length);
}

static uint64_t number_after(struct reader *reader, struct bytes text, const char *prefix) {
    uint64_t number = 0;
    expect(reader, skip(&text, prefix) && number_parse_unsigned(text, &number));
    return number;
}

static void read_resp(struct reader *reader, size_t count, struct bytes *values) {
    if (count > 1) expect(reader, number_after(reader, take_line(reader), "*") == count);
    for (size_t i = 0; i < count && reader->result == DECODE_OK; i++) {
        struct bytes header = take_line(reader);
        if (!bytes_equal(header, bytes_of("$-1")))
            values[i] = take_data(reader, number_after(reader, header, "$"));
    }
}

/* The workload's values hold nothing that would be escaped. */
static bool split_off_json_value(struct bytes *line, struct bytes *value) {
    if (skip(line, "null")) return true;
    const char *end = skip(line, "\"") ? memchr(line->data, '"', line->length) : NULL;
    if (!end) return false;
    *value = split_off(line, (size_t)(end - line->data));
    return skip(line, "\"");
}

static void read_line(struct reader *reader, size_t count, struct bytes *values) {
    struct bytes line = take_line(reader);
    for (size_t i = 0; i < count && reader->result == DECODE_OK; i++) {
        if (count > 1) expect(reader, skip(&line, i == 0 ? "[" : ","));
        expect(reader, split_off_json_value(&line, &values[i]));
    }
    expect(reader, bytes_equal(line, bytes_of(count > 1 ? "]" : "")));
}

static bool starts_with_key(struct bytes text, uint64_t key) {
    char name[KEY_BYTES];
    workload_spell_key(name, key);
    return bytes_start_with(text, (struct bytes){name, sizeof name});
}

/* Hits come in the order of the request, and misses are left out. */
static void read_memcached(struct reader *reader, const uint64_t *keys, size_t count, struct bytes *values) {
    struct bytes header = take_line(reader);
    for (size_t i = 0; skip(&header, "VALUE "); i++) {
        while (i < count && !starts_with_key(header, keys[i])) i++;
        expect(reader, i < count);
        if (i == count) return;
        split_off(&header, KEY_BYTES);
        values[i] = take_data(reader, number_after(reader, header, " 0 "));
        header = take_line(reader);
    }
    expect(reader, bytes_equal(header, bytes_of("END")));
}

static enum decode_result finish(const struct reader *reader, struct bytes *input) {
    if (reader->result == DECODE_OK) *input = reader->rest;
    return reader->result;
}

enum decode_result decode_read(struct bytes *input, enum protocol protocol, const uint64_t *keys,
                               size_t count, struct bytes *values) {
    struct reader reader = {*input, DECODE_OK};
    for (size_t i = 0; i < count; i++) values[i] = (struct bytes){0};
    if (protocol == PROTOCOL_MEMCACHED)
        read_memcached(&reader, keys, count, values);
    else if (protocol == PROTOCOL_LINE)
        read_line(&reader, count, values);
    else
        read_resp(&reader, count, values);
    return finish(&reader, input);
}

static bool says_no_room(struct bytes line) {
    return skip(&line, "-OOM") || skip(&line, "-ERR out of memory") ||
           skip(&line, "SERVER_ERROR out of memory");
}

enum decode_result decode_write(struct bytes *input, enum protocol protocol, bool *stored) {
    struct reader reader = {*input, DECODE_OK};
    struct bytes line = take_line(&reader);
    *stored = bytes_equal(line, bytes_of(protocol == PROTOCOL_MEMCACHED ? "STORED" : "+OK"));
    expect(&reader, *stored || says_no_room(line));
    return finish(&reader, input);
}
