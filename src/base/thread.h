/* Starting threads, and making them wait. */
#pragma once

#include <pthread.h>
#include <stdint.h>

#include "base/failure.h"

/* The default is too small for scripts under musl (128 KiB), and under glibc if `ulimit -s` is low. */
enum { THREAD_LEAST_STACK_BYTES = 1 << 20 };

/* The new thread blocks signals, so that the main thread gets them all. `name` shows in top and has at most
 * 15 characters. */
bool thread_start(pthread_t *thread, const char *name, void *(*run)(void *), void *argument,
                  struct failure *failure);

void thread_sleep(int64_t duration_ms);

/* For a condition whose timeouts do not follow the wall clock. */
void condition_init(pthread_cond_t *condition);

/* Waits for a signal or for `duration_ms`, and may return sooner. */
void condition_wait_for(pthread_cond_t *condition, pthread_mutex_t *mutex, int64_t duration_ms);
