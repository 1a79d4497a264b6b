#include "server/round_play.h"

#include "protocol/key_guess.h"
#include "server/serving.h"

enum { ONE_REQUEST_BYTES = 512 };

_Static_assert(WORKER_READ_BYTES / ROUND_SLOT_BYTES >= RING_MOST_TRANSFERS,
               "the slots lie in the read space");

/* Reads again after a receive that filled its slot, since the rest of a large value has usually arrived
 * already. It reads only into the connection's own memory: the worker's read space holds the slots of the
 * other members. False if the connection must close. */
OUT_OF_LINE static bool read_on(struct connection *connection) {
    const struct round *round = &connection->worker->round;
    bool is_answered = round->reply_count > 0 && round->answered[round->reply_count - 1] == connection;
    if (is_answered || !connection->input.is_incomplete) return true;
    struct input_space space = input_find_space(&connection->input, &connection->session);
    bool needs_read_space = !space.data && space.length > 0;
    return needs_read_space || serving_read_into(connection, space);
}

static void on_received(struct connection *connection, const struct transfer *transfer) {
    struct worker *worker = connection->worker;
    struct bytes fresh = {transfer->data, 0};
    bool is_alive = wire_judge_receive(transfer->result, &fresh.length, &connection->transport.input_ended);
    connection->input.comes_in_bulk = fresh.length == transfer->length;
    executor_count_read(&worker->executor, fresh.length);
    if (UNLIKELY(!is_alive || connection->session.client.killed || !serving_run(connection, fresh) ||
                 (fresh.length == transfer->length && !read_on(connection)))) {
        connection_close(connection);
        return;
    }
    batch_delay_notice(&worker->batch_delay, &connection->seen_in_window,
                       store_now_ns(worker->executor.access));
}

static void on_sent(struct round *round, size_t number) {
    struct connection *connection = round->answered[number];
    size_t length = 0;
    bool is_alive = wire_judge(round->replies[number].result, &length);
    executor_count_write(&connection->worker->executor, length);
    if (LIKELY(!round_return_unsent(round, number, length, &connection->output))) return;
    if (!is_alive || !serving_check_buffer(connection, &connection->output.text) ||
        !serving_resume(connection))
        connection_close(connection);
}

/* Guesses and prefetches the key of each short input. A longer one is likely a pipeline, whose batch
 * prefetches its own keys. */
static void prefetch_keys(struct worker *worker, const struct transfer *requests, size_t count) {
    struct store_key keys[RING_MOST_TRANSFERS];
    size_t key_count = 0;
    for (size_t i = 0; i < count; i++) {
        if (requests[i].result <= 0 || requests[i].result > ONE_REQUEST_BYTES) continue;
        struct bytes name = key_guess((struct bytes){requests[i].data, (size_t)requests[i].result});
        unsigned database = session_database(&worker->round.members[i]->session);
        if (name.length) keys[key_count++] = store_key(worker->executor.access, database, name);
    }
    store_prefetch(worker->executor.access, keys, key_count);
}

void round_play(struct worker *worker) {
    struct round *round = &worker->round;
    size_t count = round->member_count;
    if (count == 0) return;
    struct transfer requests[RING_MOST_TRANSFERS];
    for (size_t i = 0; i < count; i++)
        requests[i] = (struct transfer){round->members[i]->transport.socket, round_slot(round, i),
                                        ROUND_SHORT_BYTES, 0, NULL};
    round->member_count = 0;
    ring_transfer(round->ring, TRANSFER_IN, requests, count);
    if (count > 1) prefetch_keys(worker, requests, count);

    round->is_serving = true;
    for (size_t i = 0; i < count; i++) on_received(round->members[i], &requests[i]);
    round->is_serving = false;

    count = round->reply_count;
    round->reply_count = 0;
    ring_transfer(round->ring, TRANSFER_OUT, round->replies, count);
    for (size_t i = 0; i < count; i++) on_sent(round, i);
}

void round_join(struct connection *connection) {
    struct round *round = &connection->worker->round;
    if (round->member_count == RING_MOST_TRANSFERS) round_play(connection->worker);
    round->members[round->member_count++] = connection;
}
