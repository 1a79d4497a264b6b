/* A line's text as words, plain or in quotes. The text runs from the start of the input to `end`. */
#pragma once

#include "protocol/parsing.h"

/* Fills in the request's arguments. A line with no words is REQUEST_SKIPPED. */
enum request_result words_split(struct parsing *parsing, const char *end);

/* Checks the size and the number of the words in a line that may still be arriving, and goes on where the
 * last call stopped. It stops at bad quoting, which is for words_split to report. */
enum limit words_measure(struct parsing *parsing, const char *end);

bool words_are_comment(struct bytes text);
