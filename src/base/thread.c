#include "base/thread.h"

#include <errno.h>
#include <signal.h>
#include <string.h>
#include <time.h>

#include "base/clock.h"

static int create_with_stack(pthread_t *thread, void *(*run)(void *), void *argument) {
    pthread_attr_t attributes;
    size_t default_bytes = 0;
    pthread_attr_init(&attributes);
    pthread_attr_getstacksize(&attributes, &default_bytes);
    if (default_bytes < THREAD_LEAST_STACK_BYTES)
        pthread_attr_setstacksize(&attributes, THREAD_LEAST_STACK_BYTES);
    int error = pthread_create(thread, &attributes, run, argument);
    pthread_attr_destroy(&attributes);
    return error;
}

bool thread_start(pthread_t *thread, const char *name, void *(*run)(void *), void *argument,
                  struct failure *failure) {
    sigset_t blocked, before;
    sigfillset(&blocked);
    /* A fault whose signal is blocked kills the process before a sanitizer can report it. */
    sigdelset(&blocked, SIGSEGV);
    sigdelset(&blocked, SIGBUS);
    pthread_sigmask(SIG_SETMASK, &blocked, &before);
    int error = create_with_stack(thread, run, argument);
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    if (error) return failure_set(failure, "cannot start the thread %s: %s", name, strerror(error));
    (void)pthread_setname_np(*thread, name);
    return true;
}

static struct timespec time_after(int64_t duration_ms) {
    const int64_t ns_per_second = (int64_t)MS_PER_SECOND * NS_PER_MS;
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    int64_t ns = now.tv_nsec + duration_ms % MS_PER_SECOND * NS_PER_MS;
    return (struct timespec){now.tv_sec + duration_ms / MS_PER_SECOND + ns / ns_per_second,
                             ns % ns_per_second};
}

void thread_sleep(int64_t duration_ms) {
    struct timespec left = {duration_ms / MS_PER_SECOND, duration_ms % MS_PER_SECOND * NS_PER_MS};
    while (nanosleep(&left, &left) != 0 && errno == EINTR) continue;
}

void condition_init(pthread_cond_t *condition) {
    pthread_condattr_t attributes;
    pthread_condattr_init(&attributes);
    pthread_condattr_setclock(&attributes, CLOCK_MONOTONIC);
    pthread_cond_init(condition, &attributes);
    pthread_condattr_destroy(&attributes);
}

void condition_wait_for(pthread_cond_t *condition, pthread_mutex_t *mutex, int64_t duration_ms) {
    struct timespec until = time_after(duration_ms);
    (void)pthread_cond_timedwait(condition, mutex, &until);
}
