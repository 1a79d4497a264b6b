/* The requests that one connection has in flight: it writes them, and checks and counts their replies. */
#pragma once

#include "base/buffer.h"
#include "histogram.h"
#include "workload.h"

struct counter {
    uint64_t requests;                 /* answered */
    uint64_t hits, misses, hit_bytes;  /* of keys read; the bytes are keys and values */
    uint64_t stored, refused;          /* of writes */
    struct histogram batch_round_trip; /* from when it was due to the last reply */
};

struct batch;

/* The workload is shared, and must outlive the batch. NULL when memory is short. */
struct batch *batch_create(struct workload *workload);
void batch_destroy(struct batch *batch);

/* Starts anew with `requests` requests, at most the depth. With --fill-misses they follow a write for each
 * key that the last batch missed. */
void batch_start(struct batch *batch, uint64_t requests, struct buffer *out);

/* Consumes the replies that are complete. False if one is wrong. */
bool batch_take_replies(struct batch *batch, struct buffer *in, struct counter *counter,
                        struct failure *failure);

bool batch_is_answered(const struct batch *batch);
