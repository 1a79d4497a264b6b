#pragma once

#include "base/bytes.h"

/* Where the key most often stands in a request of any protocol, as a hint for prefetching. It checks nothing,
 * and may be wrong or empty. The input is not empty. */
struct bytes key_guess(struct bytes input);
