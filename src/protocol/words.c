#include "protocol/words.h"

#include "protocol/quote.h"
#include "protocol/scan.h"

enum { USUAL_WORDS = 8, MAX_SHOWN_BYTES = 32 };

static inline bool is_blank(char byte) {
    return byte == ' ' || byte == '\t';
}

static inline const char *skip_blanks(const char *at, const char *end) {
    while (at < end && is_blank(*at)) at++;
    return at;
}

static scan_hits ends_plain_word(scan_chunk chunk) {
    return (chunk == ' ') | (chunk == '\t');
}

static scan_hits ends_plain_word_or_line(scan_chunk chunk) {
    return chunk <= ' ';
}

static scan_hits ends_double_quoted_run(scan_chunk chunk) {
    return (chunk == '"') | (chunk == '\\');
}

static scan_hits ends_single_quoted_run(scan_chunk chunk) {
    return chunk == '\'';
}

/* The end of a run of bytes that stand for themselves between two of `quote`. */
static const char *skip_quoted_run(const char *at, const char *end, char quote) {
    return quote == '"' ? scan_until(at, end, ends_double_quoted_run)
                        : scan_until(at, end, ends_single_quoted_run);
}

static struct bytes between(const char *start, const char *end) {
    return (struct bytes){start, (size_t)(end - start)};
}

bool words_are_comment(struct bytes text) {
    const char *end = text.data + text.length, *first = skip_blanks(text.data, end);
    return first < end && *first == '#';
}

/* Splitting */

static int shown_length(const char *at, const char *end) {
    return end - at < MAX_SHOWN_BYTES ? (int)(end - at) : MAX_SHOWN_BYTES;
}

static void explain_escape(struct failure *error, struct bytes text) {
    size_t length = 1 + quote_utf8_length((struct bytes){text.data + 1, text.length - 1});
    const char *advice = "the escapes are \\\" \\\\ \\/ \\b \\f \\n \\r \\t \\uHHHH and \\xHH";
    if (text.data[1] == 'x') {
        length = strlen("\\xHH");
        advice = "\\x takes two hex digits";
    } else if (text.data[1] == 'u') {
        length = strlen("\\uHHHH");
        advice = "\\u takes four hex digits, and a surrogate needs its other half";
    }
    failure_set(error, "ERR bad escape %.*s in double quotes: %s; in single quotes a backslash is plain text",
                (int)(length < text.length ? length : text.length), text.data, advice);
}

/* Finds the quote that closes the one at `open`, and the length of the value. NULL comes with an error. */
static const char *find_closing_quote(const char *open, const char *end, size_t *length,
                                      struct failure *error) {
    size_t saved = 0;
    const char *at = open + 1;
    while ((at = skip_quoted_run(at, end, *open)) < end - 1 && *at == '\\') {
        struct quote_escape escape = quote_read_escape(between(at, end));
        if (escape.spelled == 0) {
            explain_escape(error, between(at, end));
            return NULL;
        }
        saved += escape.spelled - escape.length;
        at += escape.spelled;
    }
    if (at == end || *at != *open) {
        failure_set(error, "ERR unclosed quote at %.*s: the line ends before the closing %c",
                    shown_length(open, end), open, *open);
        return NULL;
    }
    if (at + 1 < end && !is_blank(at[1])) {
        const char *after = at + 1;
        failure_set(error, "ERR text right after a closing quote: %.*s; put a space there, or %s",
                    shown_length(after, scan_until(after, end, ends_plain_word)), after,
                    *open == '"' ? "write the quote as \\\""
                                 : "use double quotes around a value with ' in it");
        return NULL;
    }
    *length = (size_t)(at - open - 1) - saved;
    return at;
}

/* The escapes in [at, end) are known to be valid. */
static void unescape(char *out, const char *at, const char *end) {
    for (;;) {
        const char *run_end = skip_quoted_run(at, end, '"');
        out = bytes_copy(out, between(at, run_end));
        if (run_end == end) return;
        struct quote_escape escape = quote_read_escape(between(run_end, end));
        for (size_t i = 0; i < escape.length; i++) *out++ = escape.bytes[i];
        at = run_end + escape.spelled;
    }
}

/* Returns the end of the word, or NULL with an error. */
static const char *read_quoted(struct parsing *parsing, const char *open, const char *end,
                               struct bytes *word) {
    size_t length;
    const char *close = find_closing_quote(open, end, &length, parsing->error);
    if (!close) return NULL;
    *word = between(open + 1, close);
    if (length < word->length) {
        char *value = parsing_allocate(parsing, length);
        if (!value) return NULL;
        unescape(value, open + 1, close);
        *word = (struct bytes){value, length};
    }
    return close + 1;
}

/* Scans to the end of the input and not of the line, so that a line's last bytes are read as a chunk too. */
static inline const char *read_plain(const struct parsing *parsing, const char *start, const char *end,
                                     struct bytes *word) {
    const char *at = scan_until(start, parsing->end, ends_plain_word_or_line);
    if (UNLIKELY(at < end && *at != ' ')) at = scan_until(at, end, ends_plain_word);
    *word = between(start, at);
    return at;
}

/* Blanks inside quotes make this an upper bound. */
OUT_OF_LINE static size_t count_most_words(const char *at, const char *end) {
    size_t count = 0;
    for (; at < end && count < REQUEST_MAX_ARGUMENTS; count++)
        at = skip_blanks(scan_until(at, end, ends_plain_word), end);
    return count;
}

/* A long line has been measured, so the number of its words is known. */
static uint32_t count_words(const struct parsing *parsing, uint32_t so_far, const char *at, const char *end) {
    bool is_measured = parsing->parser->measured == (size_t)(end - parsing->start);
    return is_measured ? parsing->parser->arguments : so_far + (uint32_t)count_most_words(at, end);
}

enum request_result words_split(struct parsing *parsing, const char *end) {
    const char *at = skip_blanks(parsing->start, end);
    if (at == end || *at == '#') return REQUEST_SKIPPED;
    uint32_t count = 0, capacity = USUAL_WORDS;
    struct bytes *words = parsing_allocate(parsing, capacity * sizeof *words);
    if (UNLIKELY(!words)) return REQUEST_REFUSED;
    do {
        if (UNLIKELY(count == capacity)) {
            capacity = count_words(parsing, count, at, end);
            if (capacity <= count) capacity = 2 * count;
            struct bytes *more = parsing_allocate(parsing, capacity * sizeof *words);
            if (!more) return REQUEST_REFUSED;
            words = memcpy(more, words, count * sizeof *words);
        }
        struct bytes *word = &words[count++];
        at = *at == '"' || *at == '\'' ? read_quoted(parsing, at, end, word)
                                       : read_plain(parsing, at, end, word);
        if (UNLIKELY(!at)) return REQUEST_REFUSED;
        at = skip_blanks(at, end);
    } while (at < end);
    parsing->request->arguments = words;
    parsing->request->count = count;
    return REQUEST_READY;
}

/* Measuring */

enum place { IN_BLANKS, IN_PLAIN_WORD, IN_DOUBLE_QUOTES, IN_SINGLE_QUOTES, AFTER_QUOTES, IN_BAD_QUOTING };

static const char *measure_blanks(struct request_parser *parser, const char *at, const char *end) {
    at = skip_blanks(at, end);
    if (at == end) return at;
    parser->arguments++;
    parser->value_bytes = 0;
    parser->place = *at == '"' ? IN_DOUBLE_QUOTES : *at == '\'' ? IN_SINGLE_QUOTES : IN_PLAIN_WORD;
    return parser->place == IN_PLAIN_WORD ? at : at + 1;
}

static const char *measure_plain(struct request_parser *parser, const char *at, const char *end) {
    const char *word_end = scan_until(at, end, ends_plain_word);
    parser->value_bytes += (size_t)(word_end - at);
    if (word_end < end) parser->place = IN_BLANKS;
    return word_end;
}

/* Takes one run or one escape. Returns NULL at an escape that may be cut off. */
static const char *measure_quoted(struct request_parser *parser, const char *at, const char *end) {
    const char *run_end = skip_quoted_run(at, end, parser->place == IN_DOUBLE_QUOTES ? '"' : '\'');
    parser->value_bytes += (size_t)(run_end - at);
    if (run_end > at) return run_end;
    if (*at != '\\') {
        parser->place = AFTER_QUOTES;
        return at + 1;
    }
    struct quote_escape escape = quote_read_escape(between(at, end));
    if (escape.spelled == 0 && end - at < QUOTE_MAX_ESCAPE_BYTES) return NULL;
    if (escape.spelled == 0) parser->place = IN_BAD_QUOTING;
    parser->value_bytes += escape.length;
    return at + escape.spelled;
}

enum limit words_measure(struct parsing *parsing, const char *end) {
    struct request_parser *parser = parsing->parser;
    size_t max_argument_bytes = parsing_max_argument_bytes(parsing);
    for (const char *at = parsing->start + parser->measured; at < end && parser->place != IN_BAD_QUOTING;) {
        if (parser->place == IN_BLANKS)
            at = measure_blanks(parser, at, end);
        else if (parser->place == IN_PLAIN_WORD)
            at = measure_plain(parser, at, end);
        else if (parser->place == AFTER_QUOTES)
            parser->place = is_blank(*at) ? IN_BLANKS : IN_BAD_QUOTING;
        else
            at = measure_quoted(parser, at, end);
        if (!at) break;
        parser->measured = (size_t)(at - parsing->start);
        if (parser->value_bytes > max_argument_bytes) return LIMIT_ARGUMENT_BYTES;
        if (parser->arguments > REQUEST_MAX_ARGUMENTS) return LIMIT_ARGUMENTS;
    }
    return LIMIT_NONE;
}
