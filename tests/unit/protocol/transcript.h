/* Runs the request parser over a stream as a connection does, and writes down what came out. */
#pragma once

#include "protocol/request.h"

/* A string literal, NULs included. */
#define RAW(literal) ((struct bytes){(literal), sizeof(literal) - 1})

extern const struct request_limits ROOMY_LIMITS;

/* `text` has an entry for each result that is not passed over, with a space between two:
 *     ["GET","a"]   a line; with `*` in front RESP, with `~` behind it a line with no line end
 *     refused, fatal, http, hang-up   with `*` in front if the answer is in RESP
 * An argument of more than 100 bytes is written as its length, and so is a list of more than 100. */
struct transcript {
    char text[4096];
    struct failure last_error;
    size_t most_held;      /* the most bytes that waited unconsumed for more to come */
    size_t first_error_at; /* how many bytes had arrived at the first error */
};

/* The stream arrives as `first` bytes and then `piece` at a time, and ends. */
struct transcript transcript_of(struct bytes stream, const struct request_limits *limits, size_t first,
                                size_t piece);

/* Asserts the transcript, and that the last error holds `error`. The stream is fed whole, a byte at a time
 * and in packets, and a short one is also split at every byte. */
void transcript_expect_within(const struct request_limits *limits, struct bytes stream, const char *text,
                              const char *error);

#define EXPECT(stream, text) transcript_expect_within(&ROOMY_LIMITS, RAW(stream), text, "")
#define EXPECT_ERROR(stream, text, error) transcript_expect_within(&ROOMY_LIMITS, RAW(stream), text, error)

/* The same numbers on every run, for a seed that is not 0. */
uint32_t transcript_random(uint64_t *seed, size_t below);
