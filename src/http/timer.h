#pragma once

#include <sys/time.h>

#include "base/clock.h"

static inline struct timeval timeval_of_ms(int64_t duration_ms) {
    return (struct timeval){duration_ms / MS_PER_SECOND, duration_ms % MS_PER_SECOND * 1000};
}
