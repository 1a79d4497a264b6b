/* A first pass looks ahead at the changes, and the second stores the values that stay.
 *
 * An item can be past its deadline in the entry that stored it, and be kept alive by a later one. So the
 * second pass holds amended items as live while it runs: its clock stands still, and they get a deadline one
 * millisecond ahead. Unless that is moved, they expire by themselves when the clock moves on. */
#include "persist/replay.h"

#include "base/arithmetic.h"
#include "base/clock.h"
#include "base/thread.h"
#include "changelog/applier.h"
#include "persist/lookahead.h"

enum { SWEEP_BUDGET_NS = 100 * NS_PER_MS };

struct replay {
    struct store_access *access;
    struct lookahead lookahead;
    struct applier applier;
    uint64_t items_left, position; /* of the second pass */
    bool lacked_room;
    uint64_t refused;
    struct replay_options options;
    uint64_t bytes_done, bytes_total;
};

static bool advance(void *context, uint64_t bytes) {
    struct replay *replay = context;
    replay->bytes_done += bytes;
    if (replay->lacked_room) return false;
    return !replay->options.report ||
           replay->options.report(replay->options.context, replay->bytes_done, replay->bytes_total);
}

static void look_at_batch(void *context, enum block_kind kind, const struct entry *entries, size_t count) {
    (void)kind;
    struct replay *replay = context;
    struct store_key keys[READER_BATCH_ENTRIES];
    applier_find_keys(replay->access, entries, count, keys);
    lookahead_note(&replay->lookahead, entries, keys, count);
}

static void apply(struct replay *replay, const struct store_key *key, const struct entry *entry) {
    enum store_result result =
        applier_apply(&replay->applier, key, entry, lookahead_may_be_amended(&replay->lookahead, key));
    replay->refused += result != STORE_OK;
    replay->lacked_room |= replay->options.only_whole && result != STORE_OK && result != STORE_TOO_LARGE;
}

static void apply_items(struct replay *replay, const struct entry *entries, const struct store_key *keys,
                        size_t count) {
    lookahead_prefetch(&replay->lookahead, keys, count);
    for (size_t i = 0; i < count; i++) {
        if (entries[i].kind == ENTRY_DICTIONARY ||
            !lookahead_item_is_replaced(&replay->lookahead, &keys[i], replay->position))
            apply(replay, &keys[i], &entries[i]);
        replay->items_left -= replay->items_left > 0 && entry_begins_item(&entries[i]);
    }
}

static void apply_changes(struct replay *replay, const struct entry *entries, const struct store_key *keys,
                          size_t count) {
    if (replay->items_left == 0) lookahead_forget_keys(&replay->lookahead);
    for (size_t i = 0; i < count; i++, replay->position++) {
        /* Deleting makes sure that no older value stays, should the disk give the two passes different bytes.
         */
        if (entry_begins_item(&entries[i]) &&
            lookahead_change_is_replaced(&replay->lookahead, &keys[i], replay->position)) {
            store_delete(replay->access, &keys[i]);
        } else {
            apply(replay, &keys[i], &entries[i]);
        }
    }
}

static void apply_batch(void *context, enum block_kind kind, const struct entry *entries, size_t count) {
    struct replay *replay = context;
    struct store_key keys[READER_BATCH_ENTRIES];
    applier_find_keys(replay->access, entries, count, keys);
    store_prefetch(replay->access, keys, count);
    (kind == BLOCK_ITEMS ? apply_items : apply_changes)(replay, entries, keys, count);
}

static void forget_all(void *context) {
    const struct replay *replay = context;
    store_clear(replay->access, STORE_ALL_DATABASES);
}

static void release_held(struct store_access *access) {
    thread_sleep(2);
    store_tick(access);
    for (uint64_t freed = 0; !store_sweep(access, SWEEP_BUDGET_NS, &freed);) continue;
}

static bool fill_store(struct replay *replay, struct archive *archive, struct replay_summary *summary,
                       struct failure *failure) {
    struct store_stats before, after;
    store_get_stats(replay->access, &before);
    forget_all(replay);
    int64_t now_ms = store_tick(replay->access);
    /* A clock that has not been set yet would lengthen every ttl. The first pass has found the files' time.
     */
    replay->applier = applier_start(
        replay->access, time_max(clock_unix_offset_ms(), archive_as_of_unix_ms(archive) - now_ms));

    struct entry_sink sink = {.context = replay, .take = apply_batch, .gap = forget_all, .advance = advance};
    store_begin_load(replay->access);
    bool read = archive_read(archive, ARCHIVE_WHOLE, &sink, failure);
    applier_end(&replay->applier);
    store_end_load(replay->access);
    if (!read) {
        forget_all(replay);
        return false;
    }
    if (replay->applier.holds_expired) release_held(replay->access);

    store_get_stats(replay->access, &after);
    uint64_t evicted = after.counters[COUNTER_EVICTIONS] - before.counters[COUNTER_EVICTIONS];
    *summary = (struct replay_summary){
        .items = after.items,
        .left_out = replay->refused + evicted,
        .changes = after.counters[COUNTER_CHANGES],
        .unix_offset_ms = replay->applier.unix_offset_ms,
    };
    return true;
}

bool replay_archive(struct archive *archive, struct store_access *access, struct replay_options options,
                    struct replay_summary *summary, struct failure *failure) {
    struct replay replay = {
        .access = access,
        .items_left = archive->snapshot ? archive->snapshot->saved.header.items : 0,
        .options = options,
        .bytes_total = archive_bytes(archive, ARCHIVE_CHANGES) + archive_bytes(archive, ARCHIVE_WHOLE),
    };
    struct entry_sink sink = {
        .context = &replay, .take = look_at_batch, .advance = advance, .skips_items = true};
    bool replayed = archive_read(archive, ARCHIVE_CHANGES, &sink, failure) &&
                    (!replay.lookahead.failed || failure_set(failure, "no memory to load")) &&
                    fill_store(&replay, archive, summary, failure);
    summary->lacked_room = replay.lacked_room;
    lookahead_free(&replay.lookahead);
    return replayed;
}
