/* A first pass looks ahead at the changes, and the second stores the values that stay.
 *
 * An item can be past its deadline in the entry that stored it, and be kept alive by a later one. So the
 * second pass holds amended items as live while it runs: its clock stands still, and they get a deadline one
 * millisecond ahead. Unless that is moved, they expire by themselves when the clock moves on. */
#include "persist/replay.h"

#include "base/arithmetic.h"
#include "base/clock.h"
#include "base/thread.h"
#include "changelog/pieces.h"
#include "persist/lookahead.h"
#include "store/fetch.h"

enum { SWEEP_BUDGET_NS = 100 * NS_PER_MS };

struct replay {
    struct store_access *access;
    int64_t now_ms, unix_offset_ms;
    struct lookahead lookahead;
    struct assembly assembly;
    struct compressed_load compressed;
    uint64_t items_left, position; /* of the second pass */
    bool holds_expired, lacked_room;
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

static void find_keys(const struct replay *replay, const struct entry *entries, size_t count,
                      struct store_key *keys) {
    for (size_t i = 0; i < count; i++) {
        keys[i] = entries[i].kind == ENTRY_CLEAR || entries[i].kind == ENTRY_DICTIONARY
                      ? (struct store_key){0}
                      : store_key(replay->access, entries[i].database, entries[i].key);
    }
}

static void look_at_batch(void *context, enum block_kind kind, const struct entry *entries, size_t count) {
    (void)kind;
    struct replay *replay = context;
    struct store_key keys[READER_BATCH_ENTRIES];
    find_keys(replay, entries, count, keys);
    lookahead_note(&replay->lookahead, entries, keys, count);
}

/* Moves the deadline onto the store's clock. False if the item is gone for good. */
static bool convert_metadata(struct replay *replay, const struct store_key *key,
                             struct store_metadata *metadata) {
    if (metadata->deadline_ms == STORE_NEVER) return true;
    int64_t unix_ms = metadata->deadline_ms > 0 ? metadata->deadline_ms : 0;
    if (__builtin_sub_overflow(unix_ms, replay->unix_offset_ms, &metadata->deadline_ms))
        metadata->deadline_ms = STORE_NEVER - 1;
    if (metadata->deadline_ms > replay->now_ms) return true;

    /* A deadline in the past may lie before the clock's start; what matters is when the grace ends. */
    int64_t end_ms = metadata->deadline_ms + metadata->grace_ms;
    bool hold = lookahead_may_be_amended(&replay->lookahead, key);
    replay->holds_expired |= hold;
    metadata->deadline_ms = replay->now_ms + hold;
    metadata->grace_ms = end_ms > metadata->deadline_ms ? (uint32_t)(end_ms - metadata->deadline_ms) : 0;
    return hold || metadata->grace_ms > 0;
}

/* The snapshot may have a later state of the collection, or none, and then the edit is passed over. */
static enum store_result apply_edit(struct store_access *access, const struct store_key *key,
                                    const struct entry *entry) {
    struct collection collection;
    struct edit edit = entry_edit(entry);
    bool is_next = store_open_collection(access, key, entry->type, STORE_PEEK, &collection) &&
                   collection.count > 0 && collection.change_number == entry->change_number;
    return is_next ? store_edit(access, key, &edit, CAUSE_SET, NULL) : STORE_OK;
}

static enum store_result apply_to_key(struct replay *replay, const struct store_key *key,
                                      const struct entry *entry) {
    struct store_access *access = replay->access;
    if (entry->kind == ENTRY_PATCH)
        return store_patch(access, key, entry->offset, entry->value, CAUSE_SETRANGE);
    if (entry->kind == ENTRY_EDIT) return apply_edit(access, key, entry);

    struct store_metadata metadata = entry->metadata;
    /* A grace is of no use to a collection. */
    if (entry->kind == ENTRY_DELETE || !convert_metadata(replay, key, &metadata) ||
        (entry->kind == ENTRY_COLLECTION && metadata.deadline_ms <= replay->now_ms)) {
        store_delete(access, key);
        return STORE_OK;
    }
    if (entry->kind == ENTRY_COLLECTION) return assembly_add(&replay->assembly, access, key, entry, metadata);
    enum store_result result =
        entry->compressed ? store_load_compressed(access, &replay->compressed, key, entry->value, metadata)
        : entry->kind == ENTRY_PUT ? store_put(access, key, entry->value, metadata, CAUSE_SET)
                                   : store_set_metadata(access, key, metadata);
    return result == STORE_OK && entry->stale ? store_invalidate(access, key) : result;
}

static void apply(struct replay *replay, const struct store_key *key, const struct entry *entry) {
    assembly_expect(&replay->assembly, replay->access, entry);
    if (entry->kind == ENTRY_CLEAR) {
        store_clear(replay->access,
                    entry->database == ENTRY_ALL_DATABASES ? STORE_ALL_DATABASES : entry->database);
        return;
    }
    /* Changes are raw in the files, though the cache may have compressed their values since. */
    store_compress_for_load(replay->access, &replay->compressed, entry->key.length + entry->value.length);
    enum store_result result = apply_to_key(replay, key, entry);
    /* A patch can meet the collection that replaced its string while the snapshot was written. */
    if (result == STORE_OK || result == STORE_MISSING || result == STORE_WRONG_TYPE) return;
    store_delete(replay->access, key); /* the value before must not stand in for the one refused */
    replay->refused++;
    replay->lacked_room |= replay->options.only_whole && result != STORE_TOO_LARGE;
}

static void apply_items(struct replay *replay, const struct entry *entries, const struct store_key *keys,
                        size_t count) {
    lookahead_prefetch(&replay->lookahead, keys, count);
    for (size_t i = 0; i < count; i++) {
        if (UNLIKELY(entries[i].kind == ENTRY_DICTIONARY)) {
            store_load_dictionary(replay->access, &replay->compressed, entries[i].database, entries[i].value);
        } else if (!lookahead_item_is_replaced(&replay->lookahead, &keys[i], replay->position)) {
            apply(replay, &keys[i], &entries[i]);
        }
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
    find_keys(replay, entries, count, keys);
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
    replay->now_ms = store_tick(replay->access);
    /* A clock that has not been set yet would lengthen every ttl. The first pass has found the files' time.
     */
    replay->unix_offset_ms =
        time_max(clock_unix_offset_ms(), archive_as_of_unix_ms(archive) - replay->now_ms);

    struct entry_sink sink = {.context = replay, .take = apply_batch, .gap = forget_all, .advance = advance};
    store_begin_load(replay->access);
    bool read = archive_read(archive, ARCHIVE_WHOLE, &sink, failure);
    assembly_expect(&replay->assembly, replay->access, NULL);
    buffer_free(&replay->assembly.name);
    store_end_compressed_load(replay->access, &replay->compressed);
    store_end_load(replay->access);
    if (!read) {
        forget_all(replay);
        return false;
    }
    if (replay->holds_expired) release_held(replay->access);

    store_get_stats(replay->access, &after);
    uint64_t evicted = after.counters[COUNTER_EVICTIONS] - before.counters[COUNTER_EVICTIONS];
    *summary = (struct replay_summary){
        .items = after.items,
        .left_out = replay->refused + evicted,
        .changes = after.counters[COUNTER_CHANGES],
        .unix_offset_ms = replay->unix_offset_ms,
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
