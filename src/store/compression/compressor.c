/* Decides which strings are compressed, and when. recode.c does the work.
 *
 * While memory is short, the compressor visits the shards in turn and takes a batch of raw strings from each.
 * Every segment remembers how far it has been examined, so a record is normally looked at once.
 *
 * A string that is read often is spared, since each read would have to decompress it. It may cool down later,
 * so the compressor works in passes: each new pass examines again the segments in which it spared something.
 * A pass lasts until the cache has served two requests for each item, so what counts as "often" follows the
 * traffic. In the other direction, a compressed string that turns out to be read often (rereads.h) is made
 * raw again. */
#include "store/compression/compressor.h"

#include <stdlib.h>

#include "base/clock.h"
#include "store/compression/recode.h"
#include "store/shard/compaction.h"
#include "store/shard/lock.h"

/* Each SHARE is a divisor: 6 means a sixth. */
enum {
    /* Compression runs while less than this share of max_memory is free. A load waits longer. */
    FREE_SHARE = 6,
    LOAD_FREE_SHARE = 16,
    /* Once hot strings take this share of max_memory, no more are made raw at the cost of evictions. */
    HOT_SHARE = 10,
    /* If spared strings take more than this share, the next pass begins as soon as this one runs out of work.
     * It is also the share that must stay free when a string is made raw without evicting. */
    MOST_RAW_SHARE = 8,
    /* The next pass also begins early once this share has been overwritten in place with raw values, well
     * before those use up the free memory. */
    OVERWRITTEN_SHARE = 24,
    /* The newest records of each queue, up to this share of the shard, stay raw. The share is larger under
     * `lru`, where being new is the only sign of being in use. */
    YOUNG_SHARE = 128,
    YOUNG_SHARE_UNDER_LRU = 32,
    /* While the cache evicts, the newest records up to this share of the shard come first. If writes outrun
     * the compressor, values near the head would be evicted right after being compressed. */
    NEWER_SHARE = 4,
    /* While the cache evicts, a probation queue of at most this share is skipped: most of its items will soon
     * be evicted unread. */
    SHORT_PROBATION_SHARE = 6,
    EVICTING_MS = 1000,
    REQUESTS_PER_ITEM = 2,
    FEWEST_REQUESTS = 1024,
    RECORDS_PER_BATCH = 256,
};

struct store_compressor {
    struct store_access *access;
    struct recoding recoding;
    unsigned stripe; /* of the shard that is next */
    uint64_t requests, requests_at_pass, evictions;
    int64_t evicting_until_ms;
    size_t spared_bytes; /* left raw or made raw in this pass */
    bool is_finished;    /* nothing was left to examine, and no request has come since */
};

static size_t used_bytes(const struct store *store, struct store_limits limits) {
    return size_max(store_bytes(store), limits.max_memory ? (size_t)store->kept_charge : 0);
}

static bool is_short(const struct store *store, struct store_limits limits, size_t free_share, size_t bytes) {
    return limits.compresses && limits.max_memory &&
           used_bytes(store, limits) + bytes > limits.max_memory - limits.max_memory / free_share;
}

bool store_needs_compressor(struct store *store) {
    return store->memory->has_compressed || store_nears_compression(store, store_get_limits(store));
}

struct store_compressor *store_compressor_create(struct store_access *access) {
    struct store_compressor *compressor = calloc(1, sizeof *compressor);
    if (compressor) compressor->access = access;
    return compressor;
}

void store_compressor_destroy(struct store_compressor *compressor) {
    if (compressor) recoding_free(&compressor->recoding);
    free(compressor);
}

void store_compressor_rest(struct store_compressor *compressor) {
    recoding_free(&compressor->recoding);
    encoder_rest(&compressor->access->store->memory->encoder);
}

/* ---- Picking. The shard is locked. ---- */

/* A segment to examine, from its `examined` offset up to `end`. */
struct stretch {
    uint16_t number;
    uint32_t end;
};

/* Finds the oldest segment with unexamined records, ignoring the queue's newest `young_bytes`. If there is
 * such a segment within the newest `newer_bytes`, the search ends there. */
static struct stretch pick_in_queue(struct segments *segments, enum queue_id queue, size_t young_bytes,
                                    size_t newer_bytes) {
    struct stretch picked = {NO_SEGMENT, 0};
    size_t passed_bytes = 0;
    int64_t examined_before = 0;
    for (uint16_t number = segments->tails[queue]; number; number = segments->table[number].previous) {
        if (picked.number && passed_bytes > newer_bytes) return picked;
        const struct segment *segment = &segments->table[number];
        size_t start = size_max(segment->examined, segment->start);
        size_t end = size_excess(segment->end, size_excess(young_bytes, passed_bytes));
        /* Stop at the first old segment that is fully examined. The newest of the old segments may not be,
         * since compaction can move records into it from its successor. */
        if (start >= segment->end && segment->born < segments->examined_before[queue]) break;
        if (start < segment->end || !examined_before) examined_before = segment->born;
        if (start < end) picked = (struct stretch){number, (uint32_t)end};
        passed_bytes += segment->live_bytes;
    }
    segments->examined_before[queue] = examined_before;
    return picked;
}

static struct stretch pick(const struct store_compressor *compressor, struct shard *shard) {
    const struct store_access *access = compressor->access;
    const size_t *bytes = shard->sizes.bytes, live_bytes = shard->segments.live_bytes;
    bool is_evicting = compressor->evicting_until_ms > access->now_ms;
    size_t young_share = access->store->budget.policy == EVICTION_LRU ? YOUNG_SHARE_UNDER_LRU : YOUNG_SHARE;
    struct stretch picked = {NO_SEGMENT, 0};
    for (enum queue_id queue = QUEUE_COUNT; !picked.number && queue-- > 0;) {
        if (queue == QUEUE_PROBATION && is_evicting &&
            bytes[queue] <= (bytes[queue] + bytes[QUEUE_MAIN]) / SHORT_PROBATION_SHARE)
            break;
        picked =
            pick_in_queue(&shard->segments, queue, access->load.is_running ? 0 : live_bytes / young_share,
                          is_evicting ? live_bytes / NEWER_SHARE : SIZE_MAX);
    }
    return picked;
}

/* True if the string is hot and stays raw. One that is spared for having the highest use count loses one use,
 * so it must be read again to be spared in the next pass. */
static bool spare(struct store_compressor *compressor, struct shard *shard, uint32_t location,
                  uint64_t hash) {
    uint8_t *at = shard_at(shard, location);
    bool is_in_use = record_policy_state(at) == POLICY_MAX_USES;
    const struct rereads *rereads = shard->memory->rereads;
    if (!is_in_use && !(rereads && rereads_are_many(rereads, hash))) return false;
    if (is_in_use) record_set_policy_state(at, POLICY_MAX_USES - 1);
    shard_examine_later(shard, location);
    compressor->spared_bytes += record_weight(at);
    return true;
}

static void examine(struct store_compressor *compressor, struct shard *shard, struct stretch stretch) {
    const struct store_access *access = compressor->access;
    struct segment *segment = &shard->segments.table[stretch.number];
    uint32_t offset = segment_record_from(segment, segment->examined);
    for (size_t records = 0, strings = 0;
         offset < stretch.end && records < RECORDS_PER_BATCH && strings < RECODE_MOST_VALUES &&
         !recoding_is_full(&compressor->recoding);
         records++) {
        uint32_t location = location_make(stretch.number, offset);
        const uint8_t *at = shard_at(shard, location);
        offset = segment_skip_gaps(segment, offset + (uint32_t)record_bytes(at));
        size_t length = record_kind(at) == KIND_STRING ? record_value(at).length : 0;
        if (length < SHORTEST_COMPRESSED_BYTES || length > LONGEST_COMPRESSED_BYTES ||
            record_gone_ms(at) <= access->now_ms)
            continue;
        strings++;
        if (probe_looks_random(record_value(at))) continue;
        uint64_t hash = shard_hash(shard, at);
        if (access->load.is_running || !spare(compressor, shard, location, hash))
            recoding_take(&compressor->recoding, access->store, at, hash);
    }
    segment->examined = offset;
}

/* ---- Passes ---- */

/* Works on the next shard that has something to examine. False if none has. */
static bool compress_some(struct store_compressor *compressor, struct compression_report *report) {
    struct store_access *access = compressor->access;
    for (unsigned seen = 0; seen < STORE_STRIPES;) {
        unsigned stripe = compressor->stripe;
        struct shard *shard = lock_stripe(access, stripe);
        unsigned next = store_next_shard(access->store, stripe);
        struct stretch stretch = pick(compressor, shard);
        if (stretch.number) examine(compressor, shard, stretch);
        store_unlock(access);
        compressor->stripe = next % STORE_STRIPES;
        seen += next - stripe;
        if (!stretch.number) continue;

        report->gained_bytes += recoding_compress(&compressor->recoding, access, &report->trained);
        if (lock_stripe(access, stripe) == shard) compaction_pack_examined(shard, stretch.number);
        store_unlock(access);
        return true;
    }
    return false;
}

bool compressor_is_due_in_load(const struct store *store, size_t bytes) {
    return !store->is_staging && is_short(store, store->limits, LOAD_FREE_SHARE, bytes);
}

bool compressor_step_for_load(struct store_compressor *compressor, size_t bytes) {
    return compressor_is_due_in_load(compressor->access->store, bytes) &&
           compress_some(compressor, &(struct compression_report){0});
}

/* The bytes that a string made raw may take. Under a policy that cannot evict every key, that is only memory
 * which writers do not need yet. */
static size_t room_for_hot_items(const struct store_compressor *compressor, struct store_limits limits) {
    const struct store *store = compressor->access->store;
    size_t limit = limits.max_memory;
    if (!limit) return SIZE_MAX;
    size_t plenty = size_excess(limit - limit / MOST_RAW_SHARE, used_bytes(store, limits));
    if (limits.eviction != EVICTION_ADAPTIVE && limits.eviction != EVICTION_LRU) return plenty;
    return size_max(plenty, size_excess(limit / HOT_SHARE, compressor->spared_bytes));
}

static bool make_one_raw(struct store_compressor *compressor, struct store_limits limits,
                         struct compression_report *report) {
    struct shard_memory *memory = compressor->access->store->memory;
    uint64_t hash = 0;
    if (!memory->rereads && memory->has_compressed) memory->rereads = calloc(1, sizeof(struct rereads));
    if (!memory->rereads || !rereads_take_nominee(memory->rereads, &hash)) return false;
    size_t bytes = recoding_make_raw(&compressor->recoding, compressor->access, hash,
                                     room_for_hot_items(compressor, limits));
    compressor->spared_bytes += bytes;
    report->gained_bytes += bytes;
    return true;
}

static void begin_pass(struct store_compressor *compressor) {
    struct store_access *access = compressor->access;
    struct shard_memory *memory = access->store->memory;
    compressor->requests_at_pass = compressor->requests;
    compressor->is_finished = false;
    if (memory->rereads) rereads_forget(memory->rereads);
    if (atomic_exchange(&memory->overwritten_bytes, 0) + compressor->spared_bytes == 0) return;
    compressor->spared_bytes = 0;
    SHARDS_EACH(number, access->store) {
        segments_examine_again(&lock_stripe(access, number)->segments);
        store_unlock(access);
    }
}

static void follow_traffic(struct store_compressor *compressor) {
    struct store *store = compressor->access->store;
    uint64_t counters[COUNTER_COUNT];
    counter_group_sum(&store->counters, counters);
    if (counters[COUNTER_EVICTIONS] > compressor->evictions)
        compressor->evicting_until_ms = compressor->access->now_ms + EVICTING_MS;
    compressor->evictions = counters[COUNTER_EVICTIONS];
    uint64_t requests = counters[COUNTER_HITS] + counters[COUNTER_WRITES];
    compressor->is_finished &= requests == compressor->requests;
    compressor->requests = requests;
    if (requests - compressor->requests_at_pass >=
        REQUESTS_PER_ITEM * store_count_items(store) + FEWEST_REQUESTS)
        begin_pass(compressor);
}

/* Makes one hot string raw, or compresses one batch. False if there is nothing to do. */
static bool work_once(struct store_compressor *compressor, struct compression_report *report) {
    struct store *store = compressor->access->store;
    struct store_limits limits = store_get_limits(store);
    if (make_one_raw(compressor, limits, report)) return true;
    if (!is_short(store, limits, FREE_SHARE, 0)) {
        compressor->is_finished = false;
        return false;
    }
    if (compressor->is_finished) return false;
    if (compress_some(compressor, report)) return true;
    compressor->is_finished = true;
    if (compressor->spared_bytes > limits.max_memory / MOST_RAW_SHARE ||
        store->memory->overwritten_bytes > limits.max_memory / OVERWRITTEN_SHARE)
        begin_pass(compressor);
    return !compressor->is_finished;
}

bool store_compress(struct store_compressor *compressor, int64_t budget_ns,
                    struct compression_report *report) {
    int64_t start_cpu_ns = clock_thread_cpu_ns(), stop_ns = time_add(clock_monotonic_ns(), budget_ns);
    *report = (struct compression_report){0};
    follow_traffic(compressor);
    bool has_more = work_once(compressor, report), has_worked = has_more;
    while (has_more && clock_monotonic_ns() < stop_ns) has_more = work_once(compressor, report);
    report->cpu_ns = clock_thread_cpu_ns() - start_cpu_ns;
    if (has_worked)
        counter_add(&compressor->access->counters[COUNTER_COMPRESSION_NS], (uint64_t)report->cpu_ns);
    return !has_more;
}
