#include "batch.h"

#include <stdlib.h>

#include "decode.h"
#include "encode.h"

enum { QUOTED_BYTES = 80 };

struct request {
    const uint64_t *keys;
    bool is_write;
};

struct batch {
    struct workload *workload;
    enum protocol protocol;
    size_t keys_per_read;
    struct request *requests;
    size_t request_count, answered;
    uint64_t *keys; /* of all the requests, in order */
    size_t key_count;
    uint64_t *missed;
    size_t missed_count;
    struct bytes *values; /* of the reply being checked */
};

struct batch *batch_create(struct workload *workload) {
    const struct options *options = workload->options;
    size_t most_read = options->depth * options->keys_per_read;
    struct batch *batch = malloc(sizeof *batch);
    if (!batch) return NULL;
    *batch = (struct batch){
        .workload = workload,
        .protocol = (enum protocol)options->protocol,
        .keys_per_read = options->keys_per_read,
        .requests = calloc(most_read + options->depth, sizeof(struct request)),
        .keys = calloc(2 * most_read, sizeof(uint64_t)),
        .missed = calloc(most_read, sizeof(uint64_t)),
        .values = calloc(options->keys_per_read, sizeof(struct bytes)),
    };
    if (batch->requests && batch->keys && batch->missed && batch->values) return batch;
    batch_destroy(batch);
    return NULL;
}

void batch_destroy(struct batch *batch) {
    if (!batch) return;
    free(batch->requests);
    free(batch->keys);
    free(batch->missed);
    free(batch->values);
    free(batch);
}

static uint64_t *add_request(struct batch *batch, bool is_write) {
    uint64_t *keys = batch->keys + batch->key_count;
    batch->key_count += is_write ? 1 : batch->keys_per_read;
    batch->requests[batch->request_count++] = (struct request){keys, is_write};
    return keys;
}

static void add_write(struct batch *batch, uint64_t key, struct buffer *out) {
    *add_request(batch, true) = key;
    struct bytes value = workload_next_value(batch->workload, key);
    encode_write(out, batch->protocol, key, value, workload_next_ttl_seconds(batch->workload));
}

static void add_read(struct batch *batch, struct buffer *out) {
    uint64_t *keys = add_request(batch, false);
    for (size_t i = 0; i < batch->keys_per_read; i++) keys[i] = workload_next_key(batch->workload);
    encode_read(out, batch->protocol, keys, batch->keys_per_read);
}

void batch_start(struct batch *batch, uint64_t requests, struct buffer *out) {
    batch->request_count = batch->answered = batch->key_count = 0;
    for (size_t i = 0; i < batch->missed_count; i++) add_write(batch, batch->missed[i], out);
    batch->missed_count = 0;
    for (uint64_t i = 0; i < requests; i++) {
        if (workload_next_is_write(batch->workload))
            add_write(batch, workload_next_key(batch->workload), out);
        else
            add_read(batch, out);
    }
}

static bool complain(struct failure *failure, const char *what, uint64_t key, struct bytes got) {
    char name[KEY_BYTES];
    workload_spell_key(name, key);
    int shown = got.length < QUOTED_BYTES ? (int)got.length : QUOTED_BYTES;
    return failure_set(failure, "%s for %.*s: %.*s", what, KEY_BYTES, name, shown, got.data);
}

static bool check_values(struct batch *batch, const uint64_t *keys, struct counter *counter,
                         struct failure *failure) {
    for (size_t i = 0; i < batch->keys_per_read; i++) {
        struct bytes value = batch->values[i];
        if (!value.data) {
            counter->misses++;
            if (batch->workload->options->fill_misses) batch->missed[batch->missed_count++] = keys[i];
        } else if (workload_value_is_right(batch->workload, keys[i], value)) {
            counter->hits++;
            counter->hit_bytes += KEY_BYTES + value.length;
        } else {
            return complain(failure, "wrong value", keys[i], value);
        }
    }
    return true;
}

bool batch_take_replies(struct batch *batch, struct buffer *in, struct counter *counter,
                        struct failure *failure) {
    struct bytes input = buffer_contents(in);
    for (; input.length && !batch_is_answered(batch); batch->answered++, counter->requests++) {
        struct request request = batch->requests[batch->answered];
        bool stored = false;
        enum decode_result result = request.is_write ? decode_write(&input, batch->protocol, &stored)
                                                     : decode_read(&input, batch->protocol, request.keys,
                                                                   batch->keys_per_read, batch->values);
        if (result == DECODE_INCOMPLETE) break;
        if (result == DECODE_UNEXPECTED) return complain(failure, "unexpected reply", request.keys[0], input);
        if (!request.is_write && !check_values(batch, request.keys, counter, failure)) return false;
        counter->stored += stored;
        counter->refused += request.is_write && !stored;
    }
    if (input.length && batch_is_answered(batch)) return failure_set(failure, "more replies than requests");
    buffer_consume(in, buffer_length(in) - input.length);
    return true;
}

bool batch_is_answered(const struct batch *batch) {
    return batch->answered == batch->request_count;
}
