#include "server/event_loop.h"

#include <errno.h>
#include <stdlib.h>
#include <sys/eventfd.h>
#include <sys/prctl.h>
#include <time.h>
#include <unistd.h>

#include "base/loop.h"
#include "base/thread.h"
#include "server/buffers.h"
#include "server/dispatch.h"
#include "server/round_play.h"

enum { MAIL_PER_TURN = 64, TIMER_SLACK_NS = 4000 };

/* Attends to the first connection in the mail. False if that left the mail empty. */
static bool attend_to_one(struct worker *worker) {
    pthread_mutex_lock(&worker->mutex);
    struct list *link = list_is_empty(&worker->mail) ? NULL : worker->mail.next;
    if (link) list_remove(link);
    bool has_more = !list_is_empty(&worker->mail);
    pthread_mutex_unlock(&worker->mutex);
    if (link) dispatch_mail(CONTAINER_OF(link, struct connection, mail_link));
    return has_more;
}

static void tidy(struct worker *worker) {
    if (atomic_exchange(&worker->holds_large_buffers, false)) buffers_free_spares(worker);
    int64_t now_ms = executor_tick(&worker->executor);
    int64_t timeout_ms = worker->executor.options.idle_timeout_ms;
    if (timeout_ms == 0) return;
    LIST_EACH(link, &worker->connections) {
        connection_close_if_idle(CONTAINER_OF(link, struct connection, link), now_ms - timeout_ms);
    }
}

static void on_doorbell(evutil_socket_t doorbell, short what, void *context) {
    (void)what;
    struct worker *worker = context;
    eventfd_t rings = 0;
    eventfd_read(doorbell, &rings);
    worker->owes_answer = false;
    for (int count = 1; attend_to_one(worker); count++) {
        if (count < MAIL_PER_TURN) continue;
        worker_ring(worker);
        break;
    }
    if (atomic_exchange(&worker->should_tidy, false)) tidy(worker);
}

static void *run(void *context) {
    struct worker *worker = context;
    /* Or the kernel would stretch each rest to more than twice its length. */
    prctl(PR_SET_TIMERSLACK, TIMER_SLACK_NS);
    while (!worker->should_stop && event_base_loop(worker->base, EVLOOP_ONCE) == 0) {
        round_play(worker);
        if (UNLIKELY(!list_is_empty(&worker->handshakes.waiting))) dispatch_handshakes(worker);
        int64_t delay_ns =
            batch_delay_ns(&worker->batch_delay, worker->ready_count, worker->executor.options.batch_delay_us,
                           store_now_ns(worker->executor.access));
        if (delay_ns) nanosleep(&(struct timespec){.tv_nsec = delay_ns}, NULL);
        worker->ready_count = 0;
    }
    while (attend_to_one(worker)) continue;
    LIST_EACH(link, &worker->connections) {
        connection_close(CONTAINER_OF(link, struct connection, link));
    }
    return NULL;
}

/* Only its own thread touches the loop, and it reads the clock only while it has a timer. */
static struct event_base *create_loop(void) {
    return loop_create(EVENT_BASE_FLAG_NOLOCK | EVENT_BASE_FLAG_NO_CACHE_TIME);
}

bool event_loop_start(struct worker *worker, struct service *service, struct failure *failure) {
    *worker = (struct worker){.doorbell = eventfd(0, EFD_NONBLOCK | EFD_CLOEXEC)};
    worker->round.ring = ring_create();
    pthread_mutex_init(&worker->mutex, NULL);
    list_init(&worker->connections);
    list_init(&worker->mail);
    list_init(&worker->handshakes.waiting);
    bool is_equipped = worker->doorbell >= 0 && executor_start(&worker->executor, service) &&
                       (worker->read_space = malloc(WORKER_READ_BYTES)) && (worker->base = create_loop()) &&
                       (worker->doorbell_event = event_new(worker->base, worker->doorbell,
                                                           EV_READ | EV_PERSIST, on_doorbell, worker)) &&
                       event_add(worker->doorbell_event, NULL) == 0;
    worker->round.slots = worker->read_space;
    if (!is_equipped) return failure_set(failure, "cannot start a worker thread: %s", strerror(errno));
    worker->is_running = thread_start(&worker->thread, "mayfly-worker", run, worker, failure);
    return worker->is_running;
}

void event_loop_stop(struct worker *worker) {
    if (worker->is_running) {
        worker->should_stop = true;
        worker_ring(worker);
        pthread_join(worker->thread, NULL);
    }
    if (worker->doorbell_event) event_free(worker->doorbell_event);
    if (worker->base) event_base_free(worker->base);
    if (worker->doorbell >= 0) close(worker->doorbell);
    executor_stop(&worker->executor);
    free(worker->read_space);
    ring_destroy(worker->round.ring);
    buffers_free_spares(worker);
    pthread_mutex_destroy(&worker->mutex);
}
