#include "store/reclaim/expiry.h"

#include "store/keyspace/changes.h"

enum { BLOCKS_PER_LOCK = 256 };

struct expiry_work {
    size_t freed, most_freed;
    size_t blocks_read;
};

static bool work_is_enough(const struct expiry_work *work) {
    return work->freed >= work->most_freed || work->blocks_read >= BLOCKS_PER_LOCK;
}

static void expire_batch(struct store_access *access, struct shard *shard, struct record_batch *batch,
                         struct expiry_work *work) {
    for (size_t i = 0; i < batch->count; i++)
        work->freed +=
            changes_drop(access, shard, shard_slot_ref(shard, batch->hashes[i], batch->locations[i]),
                         batch->hashes[i], CAUSE_EXPIRE);
    batch->count = 0;
}

/* If the segment loses its last record, it is freed, and its `end` becomes 0. */
static void sweep_block(struct store_access *access, struct shard *shard, uint16_t number,
                        uint32_t block_number, struct expiry_work *work) {
    const struct segment *segment = &shard->segments.table[number];
    struct expiry_block *block = &segment_blocks(segment)[block_number];
    uint32_t block_start = block_number * EXPIRY_BLOCK_BYTES;
    uint32_t offset = block_start + block->first;
    struct record_batch batch = {0};
    block->earliest_ms = BLOCK_NEVER;
    work->blocks_read++;
    while ((offset = segment_skip_gaps(segment, offset)) <
           size_min(block_start + EXPIRY_BLOCK_BYTES, segment->end)) {
        uint32_t location = location_make(number, offset);
        const uint8_t *at = shard_at(shard, location);
        offset += (uint32_t)record_bytes(at);
        if (record_gone_ms(at) > access->now_ms) {
            segments_note_deadline(&shard->segments, location, record_gone_ms(at));
            continue;
        }
        batch.locations[batch.count] = location;
        batch.hashes[batch.count] = shard_hash(shard, at);
        index_prefetch(shard_index(shard, record_database(at)), batch.hashes[batch.count++]);
        if (batch.count == BATCH_RECORDS) expire_batch(access, shard, &batch, work);
    }
    expire_batch(access, shard, &batch, work);
}

static void sweep_segment(struct store_access *access, struct shard *shard, uint16_t number,
                          struct expiry_work *work) {
    struct segment *segment = &shard->segments.table[number];
    int64_t earliest_ms = STORE_NEVER;
    for (uint32_t i = 0; i * EXPIRY_BLOCK_BYTES < segment->end; i++) {
        if (segment_blocks(segment)[i].earliest_ms <= access->now_ms && !work_is_enough(work))
            sweep_block(access, shard, number, i, work);
        if (segment->end == 0) return;
        earliest_ms = time_min(earliest_ms, segment_blocks(segment)[i].earliest_ms);
    }
    segment->earliest_ms = earliest_ms;
}

OUT_OF_LINE size_t expiry_slice(struct store_access *access, struct shard *shard, size_t most) {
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
