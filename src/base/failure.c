#include "base/failure.h"

#include <stdarg.h>
#include <stdio.h>

bool failure_set(struct failure *failure, const char *format, ...) {
    /* Through a copy, so that the old text can be one of the values. */
    struct failure next;
    va_list values;
    va_start(values, format);
    (void)vsnprintf(next.text, sizeof next.text, format, values);
    va_end(values);
    *failure = next;
    return false;
}
