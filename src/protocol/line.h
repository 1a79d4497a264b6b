/* Requests as lines: where one ends, and what is passed over. words.h takes a line apart. */
#pragma once

#include "protocol/parsing.h"

enum request_result line_parse(struct parsing *parsing);

/* Throws away what has come of a refused line. */
enum request_result line_skip(struct parsing *parsing);
