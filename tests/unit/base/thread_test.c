#include "base/thread.h"

#include <criterion/criterion.h>
#include <signal.h>

struct sighting {
    size_t stack_bytes;
    sigset_t blocked;
};

static void *look_around(void *context) {
    struct sighting *sighting = context;
    pthread_attr_t attributes;
    pthread_getattr_np(pthread_self(), &attributes);
    pthread_attr_getstacksize(&attributes, &sighting->stack_bytes);
    pthread_attr_destroy(&attributes);
    pthread_sigmask(SIG_BLOCK, NULL, &sighting->blocked);
    return NULL;
}

static struct sighting from_a_new_thread(void) {
    struct sighting sighting;
    struct failure failure;
    pthread_t thread;
    cr_assert(thread_start(&thread, "test", look_around, &sighting, &failure), "%s", failure.text);
    pthread_join(thread, NULL);
    return sighting;
}

Test(thread, has_room_for_scripts_where_the_default_stack_is_small) {
    pthread_attr_t as_under_musl;
    pthread_attr_init(&as_under_musl);
    pthread_attr_setstacksize(&as_under_musl, 128 << 10);
    cr_assert_eq(pthread_setattr_default_np(&as_under_musl), 0);
    pthread_attr_destroy(&as_under_musl);
    cr_assert_geq(from_a_new_thread().stack_bytes, THREAD_LEAST_STACK_BYTES);
}

Test(thread, leaves_signals_to_the_main_thread_but_for_its_own_faults) {
    struct sighting sighting = from_a_new_thread();
    cr_assert(sigismember(&sighting.blocked, SIGTERM));
    cr_assert_not(sigismember(&sighting.blocked, SIGSEGV));
}
