/* Lines on their way to standard error. A pipe, a socket, a terminal and even a file can hold a writer up for
 * any time, so a thread of its own writes them. What does not fit meanwhile is dropped. Thread-safe. */
#pragma once

#include <stddef.h>
#include <stdint.h>

enum { LOG_QUEUE_BYTES = 256 << 10, LOG_QUEUE_LINE_BYTES = 1200 };

/* Writes into `line` the notice that `count` lines were dropped, and returns its length. */
typedef size_t log_loss_describer(char line[LOG_QUEUE_LINE_BYTES], uint64_t count);

/* Call once, before the first line. At exit, the process waits up to a second for the queue to empty. */
void log_queue_open(log_loss_describer *describe_loss);

/* `line` ends with its only line feed. */
void log_queue_add(const char *line, size_t length);

/* Waits until the queue is empty, for at most `patience_ms`. The time for which the current write has been
 * stuck counts as waited already. */
void log_queue_flush(int64_t patience_ms);

/* Lines that did not fit in the queue, or whose write failed. */
uint64_t log_queue_dropped_lines(void);
