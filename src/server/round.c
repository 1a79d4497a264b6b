#include "server/round.h"

#include "server/connection.h"

/* The worker's read space has a slot for each member: its requests, then its replies. */
enum { SLOT_BYTES = 2 * ROUND_SHORT_BYTES, ONE_REQUEST_BYTES = 512 };

_Static_assert(SLOT_BYTES *RING_MOST_TRANSFERS <= WORKER_READ_BYTES, "the slots lie in the read space");

static char *slot_at(const struct worker *worker, size_t number) {
    return worker->read_space + number * SLOT_BYTES;
}

void round_join(struct worker *worker, struct connection *connection) {
    struct round *round = &worker->round;
    if (round->member_count == RING_MOST_TRANSFERS) round_play(worker);
    round->members[round->member_count++] = connection;
    connection->is_in_round = true;
}

void round_leave(struct round *round, struct connection *connection) {
    /* Only the member that is being served can leave while the round is played, so its reply is the last. */
    if (round->reply_count > 0 && round->answered[round->reply_count - 1] == connection) round->reply_count--;
    if (!connection->is_in_round) return;
    size_t index = 0;
    while (round->members[index] != connection) index++;
    round->members[index] = round->members[--round->member_count];
    connection->is_in_round = false;
}

bool round_take_replies(struct worker *worker, struct connection *connection, struct buffer *replies) {
    struct round *round = &worker->round;
    size_t length = buffer_length(replies);
    if (!round->is_serving || length == 0 || length > ROUND_SHORT_BYTES) return false;
    char *kept = slot_at(worker, round->reply_count) + ROUND_SHORT_BYTES;
    bytes_copy(kept, buffer_contents(replies));
    buffer_clear(replies);
    round->answered[round->reply_count] = connection;
    round->replies[round->reply_count++] = (struct transfer){connection->transport.socket, kept, length, 0};
    return true;
}

/* A pipeline is long enough to prefetch for itself. */
static void prefetch_keys(struct worker *worker, const struct transfer *requests, size_t count) {
    struct store_key keys[RING_MOST_TRANSFERS];
    size_t key_count = 0;
    for (size_t i = 0; i < count; i++) {
        if (requests[i].result <= 0 || requests[i].result > ONE_REQUEST_BYTES) continue;
        struct bytes input = {requests[i].data, (size_t)requests[i].result};
        key_count += connection_guess_key(worker->round.members[i], input, &keys[key_count]);
    }
    store_prefetch(worker->executor.access, keys, key_count);
}

void round_play(struct worker *worker) {
    struct round *round = &worker->round;
    size_t count = round->member_count;
    if (count == 0) return;
    struct transfer requests[RING_MOST_TRANSFERS];
    for (size_t i = 0; i < count; i++) {
        requests[i] =
            (struct transfer){round->members[i]->transport.socket, slot_at(worker, i), ROUND_SHORT_BYTES, 0};
        round->members[i]->is_in_round = false;
    }
    round->member_count = 0;
    ring_transfer(round->ring, TRANSFER_IN, requests, count);
    if (count > 1) prefetch_keys(worker, requests, count);

    round->is_serving = true;
    for (size_t i = 0; i < count; i++) connection_on_received(round->members[i], &requests[i]);
    round->is_serving = false;

    count = round->reply_count;
    round->reply_count = 0;
    ring_transfer(round->ring, TRANSFER_OUT, round->replies, count);
    for (size_t i = 0; i < count; i++) connection_on_sent(round->answered[i], &round->replies[i]);
}
