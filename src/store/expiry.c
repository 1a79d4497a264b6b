/* Finds expired items by way of the earliest deadlines of shards, segments and strides, so the work follows
 * what has expired and not what is stored. */
#include "base/clock.h"
#include "store/internal.h"

enum { EXPIRED_PER_LOCK = 512, STRIDES_PER_LOCK = 256 };

struct expiry_work {
    size_t freed, most_freed;
    size_t strides_read;
};

static bool work_is_enough(const struct expiry_work *work) {
    return work->freed >= work->most_freed || work->strides_read >= STRIDES_PER_LOCK;
}

static void expire_batch(struct store_access *access, struct shard *shard, struct record_batch *batch,
                         struct expiry_work *work) {
    for (size_t i = 0; i < batch->count; i++)
        item_drop(access, shard, shard_spot(shard, batch->hashes[i], batch->places[i]), batch->hashes[i],
                  CAUSE_EXPIRE);
    work->freed += batch->count;
    batch->count = 0;
}

/* May free the segment, which leaves its end at 0. */
static void sweep_stride(struct store_access *access, struct shard *shard, uint16_t number,
                         uint32_t stride_number, struct expiry_work *work) {
    const struct segment *segment = &shard->segments.table[number];
    struct stride *stride = &segment_strides(segment)[stride_number];
    uint32_t stride_start = stride_number * STRIDE_BYTES;
    uint32_t offset = stride_start + stride->first;
    struct record_batch batch = {0};
    stride->earliest_ms = STRIDE_NEVER;
    work->strides_read++;
    while ((offset = segment_skip_gaps(segment, offset)) <
           size_min(stride_start + STRIDE_BYTES, segment->end)) {
        uint32_t place = place_make(number, offset);
        const uint8_t *at = shard_at(shard, place);
        offset += (uint32_t)record_bytes(at);
        if (record_gone_ms(at) > access->now_ms) {
            segments_note_deadline(&shard->segments, place, record_gone_ms(at));
            continue;
        }
        batch.places[batch.count] = place;
        batch.hashes[batch.count] = shard_hash(shard, at);
        index_prefetch(&shard->index, batch.hashes[batch.count++]);
        if (batch.count == BATCH_RECORDS) expire_batch(access, shard, &batch, work);
    }
    expire_batch(access, shard, &batch, work);
}

static void sweep_segment(struct store_access *access, struct shard *shard, uint16_t number,
                          struct expiry_work *work) {
    struct segment *segment = &shard->segments.table[number];
    int64_t earliest_ms = STORE_NEVER;
    for (uint32_t i = 0; i * STRIDE_BYTES < segment->end; i++) {
        if (segment_strides(segment)[i].earliest_ms <= access->now_ms && !work_is_enough(work))
            sweep_stride(access, shard, number, i, work);
        if (segment->end == 0) return;
        earliest_ms = time_min(earliest_ms, segment_strides(segment)[i].earliest_ms);
    }
    segment->earliest_ms = earliest_ms;
}

size_t expiry_step(struct store_access *access, struct shard *shard, size_t most) {
    struct segments *segments = &shard->segments;
    struct expiry_work work = {.most_freed = most};
    int64_t earliest_ms = STORE_NEVER;
    for (uint32_t number = 1; number < segments->table_size; number++) {
        if (segments->table[number].earliest_ms <= access->now_ms && !work_is_enough(&work))
            sweep_segment(access, shard, (uint16_t)number, &work);
        earliest_ms = time_min(earliest_ms, segments->table[number].earliest_ms);
    }
    segments->earliest_ms = earliest_ms;
    shard_publish(shard);
    return work.freed;
}

bool store_sweep(struct store_access *access, int64_t budget_ns, uint64_t *freed) {
    int64_t stop_ns = time_add(clock_monotonic_ns(), budget_ns);
    for (unsigned clean = 0; clean < STORE_STRIPES;) {
        const struct shard *next = &access->store->shards[access->sweep_cursor];
        if ((int64_t)tally_read(&next->summary.earliest_ms) > access->now_ms) {
            access->sweep_cursor = (access->sweep_cursor + 1) % STORE_STRIPES;
            clean++;
            continue;
        }
        *freed += expiry_step(access, lock_stripe(access, access->sweep_cursor), EXPIRED_PER_LOCK);
        store_unlock(access);
        if (clock_monotonic_ns() >= stop_ns) return false;
    }
    return true;
}
