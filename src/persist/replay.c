/* A load reads the files twice. The first reading looks ahead at the changes, to learn which values are dead.
 * The second hands everything else to the applier.
 *
 * Even without the dead values, the store may have to hold more midway than at the end. A snapshot has each
 * collection as it was when the walk reached it. So if one list was trimmed after it was saved, and another
 * grew before it was saved, both arrive at their largest, although the cache never held them together. The
 * store must not evict for such a peak, so the load gives it an allowance beyond max_memory:
 *
 * - Room for every collection that an edit may shrink during the save, up to max_memory in all. From the end
 *   of the save on, the files describe states that the cache really had.
 * - LOAD_SPARE_BYTES if any edit may shrink a collection, for files that were written under a higher
 *   limit, and whose last state fits.
 *
 * The allowance is not simply everything that is edited later, because files from a far larger cache must
 * load without the daemon being killed for its memory. */
#include "persist/replay.h"

#include "base/arithmetic.h"
#include "base/clock.h"
#include "base/thread.h"
#include "changelog/applier.h"
#include "persist/lookahead.h"
#include "store/compression/library.h"

enum { SWEEP_BUDGET_NS = 100 * NS_PER_MS };

struct replay {
    struct archive *archive;
    struct store_access *access;
    struct replay_options options;
    struct store_limits limits;
    size_t largest_item_bytes;
    uint64_t bytes_done, bytes_total; /* of both readings */
    struct lookahead lookahead;

    /* The second reading. */
    struct applier applier;
    uint64_t items_left, position;
    uint64_t shrinking_bytes; /* the most that the collections which shrink during the save can take */
    uint64_t refused;
    enum store_result fatal_refusal; /* STORE_OK as long as the reading may go on */
};

static bool advance(void *context, uint64_t bytes) {
    struct replay *replay = context;
    replay->bytes_done += bytes;
    if (replay->fatal_refusal != STORE_OK) return false;
    return !replay->options.report ||
           replay->options.report(replay->options.context, size_min(replay->bytes_done, replay->bytes_total),
                                  replay->bytes_total);
}

/* The changes made during the save are the snapshot's own, or else the first blocks of its journal. */
static bool is_during_save(const struct replay *replay, const struct block_header *block) {
    if (!replay->archive->snapshot) return false;
    const struct file_header *snapshot = &replay->archive->snapshot->saved.header;
    return block->change_blocks_before < snapshot->change_blocks + snapshot->needed_blocks;
}

static bool fail_for_memory(struct failure *failure) {
    return failure_set(failure, "the system gave too little memory to load the saved data; give mayfly more, "
                                "or lower max_memory so that it loads what fits");
}

/* ---- The first reading ---- */

static void look_at_batch(void *context, const struct block_header *block, const struct entry *entries,
                          size_t count) {
    struct replay *replay = context;
    struct store_key keys[READER_BATCH_ENTRIES];
    applier_find_keys(replay->access, entries, count, keys);
    lookahead_note(&replay->lookahead, entries, keys, count, is_during_save(replay, block));
}

static bool look_ahead_at(struct replay *replay, int64_t now_unix_ms, struct failure *failure) {
    lookahead_free(&replay->lookahead);
    replay->lookahead = (struct lookahead){.now_unix_ms = now_unix_ms};
    struct entry_sink sink = {
        .context = replay, .take = look_at_batch, .advance = advance, .skips_items = true};
    if (!archive_read(replay->archive, ARCHIVE_CHANGES, &sink, failure)) return false;
    lookahead_finish(&replay->lookahead);
    return !replay->lookahead.failed || fail_for_memory(failure);
}

/* A clock that has not been set yet would lengthen every ttl, so the present is never before the files' own
 * time. Only a reading finds that time, and if it is ahead of the clock, the reading must be repeated. */
static bool look_ahead(struct replay *replay, struct failure *failure) {
    if (!look_ahead_at(replay, store_tick(replay->access) + clock_unix_offset_ms(), failure)) return false;
    int64_t files_unix_ms = archive_as_of_unix_ms(replay->archive);
    return files_unix_ms <= replay->lookahead.now_unix_ms || look_ahead_at(replay, files_unix_ms, failure);
}

/* ---- The second reading ---- */

static void update_allowance(const struct replay *replay) {
    size_t bytes = LOAD_SPARE_BYTES + size_min(replay->shrinking_bytes, replay->limits.max_memory);
    store_set_load_allowance(replay->access, replay->lookahead.has_shrinking_edits ? bytes : 0);
}

/* A tree's leaves may be half full, and a sorted set has two trees. */
static size_t most_weight_of_cells(const struct entry *entry) {
    return entry->value.length * (entry->type == ITEM_SORTED_SET ? 4 : 2);
}

/* Whether the entry begins an item that is too large for the limit by itself, and that no edit shrinks. The
 * allowance could let such an item in for a while, and it would displace others in vain. */
static bool can_never_stay(const struct replay *replay, const struct entry *entry) {
    if (entry->kind == ENTRY_PUT) return entry->value.length > replay->largest_item_bytes;
    return entry_begins_item(entry) && !replay->lookahead.has_shrinking_edits &&
           entry->count > replay->largest_item_bytes;
}

static void apply(struct replay *replay, const struct store_key *key, const struct entry *entry) {
    if (UNLIKELY(can_never_stay(replay, entry))) {
        store_delete(replay->access, key);
        replay->refused++;
        return;
    }
    if (UNLIKELY(entry->type != ITEM_STRING) && lookahead_shrinks_during_save(&replay->lookahead, key)) {
        replay->shrinking_bytes += most_weight_of_cells(entry);
        update_allowance(replay);
    }
    enum store_result result = applier_apply(&replay->applier, key, entry);
    if (LIKELY(result == STORE_OK)) return;
    replay->refused += entry->kind != ENTRY_DICTIONARY;
    if (result == STORE_NO_MEMORY || (result == STORE_FULL && replay->options.only_whole))
        replay->fatal_refusal = result;
}

static void apply_items(struct replay *replay, const struct entry *entries, const struct store_key *keys,
                        size_t count) {
    lookahead_prefetch(&replay->lookahead, keys, count);
    for (size_t i = 0; i < count && replay->fatal_refusal == STORE_OK; i++) {
        if (entries[i].kind == ENTRY_DICTIONARY ||
            !lookahead_item_is_dead(&replay->lookahead, &entries[i], &keys[i], replay->position))
            apply(replay, &keys[i], &entries[i]);
        replay->items_left -= replay->items_left > 0 && entry_begins_item(&entries[i]);
    }
}

static void apply_changes(struct replay *replay, const struct entry *entries, const struct store_key *keys,
                          size_t count) {
    for (size_t i = 0; i < count && replay->fatal_refusal == STORE_OK; i++, replay->position++) {
        if (entry_begins_item(&entries[i]) &&
            lookahead_change_is_dead(&replay->lookahead, &keys[i], replay->position)) {
            /* Any older value was dead too, unless a failing disk gave the two readings different bytes. */
            store_delete(replay->access, &keys[i]);
        } else {
            apply(replay, &keys[i], &entries[i]);
        }
    }
}

static void apply_batch(void *context, const struct block_header *block, const struct entry *entries,
                        size_t count) {
    struct replay *replay = context;
    struct store_key keys[READER_BATCH_ENTRIES];
    applier_find_keys(replay->access, entries, count, keys);
    store_prefetch(replay->access, keys, count);
    if (block->kind == BLOCK_ITEMS) {
        apply_items(replay, entries, keys, count);
        return;
    }
    if (replay->items_left == 0 && !is_during_save(replay, block)) lookahead_forget_keys(&replay->lookahead);
    apply_changes(replay, entries, keys, count);
}

static void forget_all(void *context) {
    const struct replay *replay = context;
    store_clear(replay->access, STORE_ALL_DATABASES);
}

/* Lets the millisecond pass that the applier gave to expired items, so that no client finds them live. */
static void release_held(struct store_access *access) {
    thread_sleep(2);
    store_tick(access);
    for (uint64_t freed = 0; !store_sweep(access, SWEEP_BUDGET_NS, &freed);) continue;
}

static bool fill_store(struct replay *replay, struct failure *failure) {
    struct store_access *access = replay->access;
    forget_all(replay);
    /* Frees the old contents now, so that they take no part of the allowance, and no dictionary numbers. */
    if (!replay->options.only_whole) store_settle(access, INT64_MAX);
    int64_t now_ms = store_tick(access);
    replay->applier = applier_start(
        access, time_max(clock_unix_offset_ms(), archive_as_of_unix_ms(replay->archive) - now_ms));

    struct entry_sink sink = {.context = replay, .take = apply_batch, .gap = forget_all, .advance = advance};
    store_begin_load(access);
    update_allowance(replay);
    bool read = archive_read(replay->archive, ARCHIVE_WHOLE, &sink, failure);
    applier_end(&replay->applier);
    if (!read) forget_all(replay);
    store_end_load(access);
    if (replay->applier.holds_expired) release_held(access);
    return replay->fatal_refusal == STORE_NO_MEMORY ? fail_for_memory(failure) : read;
}

/* ---- The whole load ---- */

/* After values were left out. The journal has raw values, which the cache may have held only by compressing
 * them, so the load fails if it was unable to compress. */
static bool check_compression(struct replay *replay, const struct store_stats *stats,
                              struct failure *failure) {
    bool is_full = replay->limits.max_memory && stats->bytes > replay->limits.max_memory / 2;
    bool could_not_compress = replay->applier.compressed.could_not_compress;
    if (!is_full || !replay->limits.compresses || (!could_not_compress && zstd_load())) return true;
    forget_all(replay);
    if (zstd_load()) return fail_for_memory(failure);
    return failure_set(failure,
                       "the saved data does not fit in max_memory uncompressed, and %s; install zstd, or set "
                       "compression = off to load what fits",
                       zstd_load_error());
}

static bool load(struct replay *replay, struct replay_summary *summary, struct failure *failure) {
    struct store_stats before, after;
    store_get_stats(replay->access, &before);
    if (!look_ahead(replay, failure) || !fill_store(replay, failure)) return false;
    store_get_stats(replay->access, &after);
    *summary = (struct replay_summary){
        .items = after.items,
        .left_out = replay->refused + after.counters[COUNTER_EVICTIONS] - before.counters[COUNTER_EVICTIONS],
        .is_over_limits = (replay->limits.max_memory && after.bytes > replay->limits.max_memory) ||
                          (replay->limits.max_items && after.items > replay->limits.max_items),
        .changes = after.counters[COUNTER_CHANGES],
        .unix_offset_ms = replay->applier.unix_offset_ms,
    };
    return !summary->left_out || check_compression(replay, &after, failure);
}

enum load_result replay_archive(struct archive *archive, struct store_access *access,
                                struct store_limits limits, struct replay_options options,
                                struct replay_summary *summary, struct failure *failure) {
    struct replay replay = {
        .archive = archive,
        .access = access,
        .options = options,
        .limits = limits,
        .largest_item_bytes = store_largest_item_bytes(access),
        .items_left = archive->snapshot ? archive->snapshot->saved.header.items : 0,
        .bytes_total = archive_bytes(archive, ARCHIVE_CHANGES) + archive_bytes(archive, ARCHIVE_WHOLE),
    };
    bool loaded = load(&replay, summary, failure);
    lookahead_free(&replay.lookahead);
    return loaded ? LOAD_DONE : replay.fatal_refusal == STORE_FULL ? LOAD_NO_ROOM : LOAD_FAILED;
}
