#include "protocol/inline.h"

#include <ctype.h>

#include "protocol/foreign.h"
#include "protocol/quote.h"

enum { MOST_LINE_BYTES = 64 << 10 };

/* The text that is left of a line, and where the next byte of a word goes. */
struct cursor {
    const char *at, *end;
    char *out;
};

static bool is_space(char byte) {
    return isspace((unsigned char)byte);
}

/* After the backslash. Before any other byte than these, it is dropped. */
static char take_escape(struct cursor *cursor) {
    static const char letters[] = {'n', 'r', 't', 'b', 'a'}, meanings[] = {'\n', '\r', '\t', '\b', '\a'};
    if (*cursor->at == 'x') {
        struct bytes text = {cursor->at - 1, (size_t)(cursor->end - cursor->at) + 1};
        struct quote_escape escape = quote_read_escape(text);
        if (escape.spelled) {
            cursor->at = text.data + escape.spelled;
            return escape.bytes[0];
        }
    }
    const char *letter = memchr(letters, *cursor->at, sizeof letters);
    const char *meaning = letter ? &meanings[letter - letters] : cursor->at;
    cursor->at++;
    return *meaning;
}

/* After the opening quote. False unless the closing one ends the word. */
static bool take_quoted(struct cursor *cursor, char quote) {
    while (cursor->at < cursor->end) {
        char byte = *cursor->at++;
        bool is_last = cursor->at == cursor->end;
        if (byte == quote) return is_last || is_space(*cursor->at);
        if (byte == '\\' && !is_last && (quote == '"' || *cursor->at == quote)) byte = take_escape(cursor);
        *cursor->out++ = byte;
    }
    return false;
}

/* A quote may open in the middle of a word. */
static bool take_word(struct cursor *cursor) {
    while (cursor->at < cursor->end) {
        char byte = *cursor->at++;
        if (byte == ' ' || byte == '\t' || byte == '\r') break;
        if (byte == '"' || byte == '\'') return take_quoted(cursor, byte);
        *cursor->out++ = byte;
    }
    return true;
}

static enum request_result split(struct parsing *parsing, struct bytes line) {
    size_t most_words = 1;
    for (size_t i = 0; i < line.length; i++) most_words += is_space(line.data[i]);
    struct bytes *words = parsing_allocate(parsing, most_words * sizeof *words + line.length);
    if (!words) return REQUEST_REFUSED;
    struct cursor cursor = {line.data, line.data + line.length, (char *)(words + most_words)};
    uint32_t count = 0;
    for (;;) {
        while (cursor.at < cursor.end && is_space(*cursor.at)) cursor.at++;
        if (cursor.at == cursor.end) break;
        const char *start = cursor.out;
        if (!take_word(&cursor))
            return parsing_fail(parsing, "ERR Protocol error: unbalanced quotes in request");
        words[count++] = (struct bytes){start, (size_t)(cursor.out - start)};
    }
    parsing->request->arguments = words;
    parsing->request->count = count;
    return count ? REQUEST_READY : REQUEST_SKIPPED;
}

enum request_result inline_parse(struct parsing *parsing) {
    struct bytes input = {parsing->start, (size_t)(parsing->end - parsing->start)};
    if (foreign_is_tls(input)) return parsing_fail(parsing, FOREIGN_TLS_ERROR);
    if (bytes_start_with(input, bytes_of("\xff\xfe"))) return parsing_fail(parsing, FOREIGN_UTF16_ERROR);
    if (bytes_start_with(input, bytes_of(FOREIGN_UTF8_MARK)))
        return parsing_finish(parsing, input.data + strlen(FOREIGN_UTF8_MARK), REQUEST_SKIPPED);

    size_t scanned = parsing->parser->scanned;
    const char *line_feed = memchr(input.data + scanned, '\n', input.length - scanned);
    struct bytes line = {input.data, line_feed ? (size_t)(line_feed - input.data) : input.length};
    if (parsing->limits->before_auth && line.length >= REQUEST_MAX_BYTES_BEFORE_AUTH)
        return parsing_exceed(parsing, LIMIT_REQUEST_BYTES);
    if (line.length > MOST_LINE_BYTES)
        return parsing_fail(parsing, "ERR Protocol error: too big inline request");
    if (!line_feed) {
        parsing->parser->scanned = line.length;
        return REQUEST_INCOMPLETE;
    }
    if (line.length && line_feed[-1] == '\r') line.length--;
    if (foreign_is_http(line)) return parsing_reject_http(parsing);
    return parsing_finish(parsing, line_feed + 1, split(parsing, line));
}
