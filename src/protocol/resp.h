/* Requests in RESP: an array of bulk strings. */
#pragma once

#include "protocol/parsing.h"

/* The input starts with `*`. */
enum request_result resp_parse(struct parsing *parsing);

/* Throws away what has come of a refused request. */
enum request_result resp_skip(struct parsing *parsing);
