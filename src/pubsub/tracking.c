#include "pubsub/tracking.h"

#include <stdlib.h>
#include <xxhash.h>

#include "base/arithmetic.h"

enum {
    REDIRECT_BYTES = TRACKER_SLOTS * sizeof(int64_t),
    KEYS_PER_SLICE = 1024,
    BUDGET_SHARE = 4,
    SMALL_KEY_BYTES = 128, /* what a tracked key with a short name takes */
    FEWEST_SLOTS = 256,
    MOST_SLOTS = 1 << 24,
};

void tracking_init(struct tracking *tracking, struct queue_budget *queues, const struct topics *topics) {
    *tracking = (struct tracking){.queues = queues, .topics = topics, .walk_due_ms = STORE_NEVER};
    list_init(&tracking->trackers);
}

/* ---- Limits ---- */

static size_t most_bytes(const struct tracking *tracking) {
    return tracking->queues->max_client_buffers / BUDGET_SHARE;
}

size_t tracking_wanted_slots(const struct tracking *tracking) {
    size_t most_keys = tracking->most_keys,
           fitting = size_min(most_bytes(tracking) / SMALL_KEY_BYTES, MOST_SLOTS);
    size_t wanted = most_keys ? size_min(fitting, 2 * most_keys) : fitting;
    return (size_t)1 << floor_log2(size_max(wanted, FEWEST_SLOTS));
}

static bool is_over_limit(const struct tracking *tracking, size_t more_keys) {
    size_t most_keys = tracking->most_keys;
    return (most_keys && tracking->table->keys + more_keys > most_keys) ||
           tracking->table->bytes + tracking->stopped_trackers * sizeof(struct tracker) >
               most_bytes(tracking);
}

/* ---- Keeping invalidations behind replies ---- */

static _Atomic int64_t *slot_of(const struct tracker *tracker, struct bytes key) {
    return &tracker->reply_ends[XXH3_64bits(key.data, key.length) % TRACKER_SLOTS];
}

void tracker_note_read(struct tracker *tracker, struct bytes key, int64_t reply_end) {
    *slot_of(tracker, key) = reply_end;
    tracker->last_reply_end = reply_end;
}

void tracker_finish_reply(struct tracker *tracker, int64_t reply_end) {
    for (size_t i = 0; i < TRACKER_SLOTS; i++)
        if (tracker->reply_ends[i] == REPLY_UNFINISHED) tracker->reply_ends[i] = reply_end;
    tracker->last_reply_end = reply_end;
}

/* Sends the invalidation once the output has reached `position`. With REPLY_UNFINISHED, the position is
 * that of the last reply that read the key. */
static void send_or_hold(struct tracker *tracker, struct shared_event *key, struct topic *prefix,
                         int64_t position) {
    struct delivery delivery = {.event = key, .topic = prefix, .form = FORM_INVALIDATION};
    if (!tracker->target) {
        event_queue_push(&tracker->own->queue, &delivery);
    } else if (tracker->target->is_closed) {
        tracker->is_broken = true;
        event_queue_push(
            &tracker->own->queue,
            &(struct delivery){.form = FORM_BROKEN_REDIRECT, .number = (uint64_t)tracker->mode.redirect_id});
    } else {
        if (position == REPLY_UNFINISHED)
            position = key ? *slot_of(tracker, key->key) : tracker->last_reply_end;
        bool must_wait = position > tracker->sent;
        if (must_wait && position < tracker->first_release) tracker->first_release = position;
        if (position == REPLY_UNFINISHED) tracker->first_release = 0;
        delivery.number = (uint64_t)position;
        event_queue_push(must_wait ? &tracker->held : &tracker->target->queue, &delivery);
    }
}

/* `key` is NULL for all keys. `prefix` is the BCAST prefix that matched, if any. */
static void invalidate(struct tracker *tracker, struct shared_event *key, struct topic *prefix) {
    send_or_hold(tracker, key, prefix, REPLY_UNFINISHED);
}

/* Invalidations that must wait longer are pushed again, which puts them in the queue's other half. */
void tracker_note_sent(struct tracker *tracker, int64_t sent) {
    tracker->sent = sent;
    if (sent < tracker->first_release) return;
    tracker->first_release = INT64_MAX;
    event_queue_swap(&tracker->held);
    for (const struct delivery *held; (held = event_queue_peek(&tracker->held, 0));
         event_queue_pop(&tracker->held))
        send_or_hold(tracker, held->event, held->topic, (int64_t)held->number);
    /* If none was pushed again, one more swap takes the queue off the list of those that are behind. */
    if (tracker->held.filling.end == 0) event_queue_swap(&tracker->held);
}

/* ---- Trackers ---- */

static void release_tracker(struct tracking *tracking, struct tracker *tracker) {
    if (--tracker->references > 0) return;
    tracking->stopped_trackers--;
    free(tracker);
}

bool tracking_start(struct tracking *tracking, struct subscriber *own, struct tracking_mode mode,
                    struct subscriber *target) {
    if (!tracking->table) tracking->table = tracking_table_create(tracking_wanted_slots(tracking));
    if (!tracking->table) return false;
    struct tracker *tracker = own->tracker;
    bool lacks_slots = target && !(tracker && tracker->reply_ends);
    _Atomic int64_t *slots = lacks_slots ? calloc(TRACKER_SLOTS, sizeof *slots) : NULL;
    if (lacks_slots && !slots) return false;
    if (!tracker) {
        if (!(tracker = own->tracker = malloc(sizeof *tracker))) {
            free((void *)slots);
            return false;
        }
        *tracker = (struct tracker){.references = 1,
                                    .own = own,
                                    .held = {.budget = tracking->queues,
                                             .client = own->queue.client,
                                             .has_mail = &tracker->has_held}};
        list_append(&tracking->trackers, &tracker->link);
        tracking->tracker_count++;
        own->memberships.held_bytes += sizeof *tracker;
    }
    if (slots) tracker->reply_ends = slots, own->memberships.held_bytes += REDIRECT_BYTES;
    subscriber_release(tracker->target);
    tracker->target = target;
    tracker->mode = mode;
    tracker->is_broken = false;
    return true;
}

void tracking_stop(struct tracking *tracking, struct subscriber *own) {
    struct tracker *tracker = own->tracker;
    if (!tracker) return;
    tracker_note_sent(tracker, INT64_MAX);
    event_queue_clear(&tracker->held);
    own->memberships.held_bytes -= sizeof *tracker + (tracker->reply_ends ? REDIRECT_BYTES : 0);
    free((void *)tracker->reply_ends);
    subscriber_release(tracker->target);
    list_remove(&tracker->link);
    own->tracker = NULL;
    tracker->own = NULL;
    tracking->stopped_trackers++;
    release_tracker(tracking, tracker);
    if (--tracking->tracker_count == 0) tracking_table_clear(tracking->table);
}

void tracking_lose_target(struct tracking *tracking, const struct subscriber *target) {
    LIST_EACH(link, &tracking->trackers) {
        struct tracker *tracker = CONTAINER_OF(link, struct tracker, link);
        if (tracker->target == target) invalidate(tracker, NULL, NULL);
    }
}

/* ---- Invalidating ---- */

/* A draft cannot be queued, so in its place the client is told to drop all keys. */
static void tell(struct tracker *tracker, struct shared_event *key, struct topic *prefix) {
    if (!tracker || !tracker->own) return;
    bool is_its_own = key && key->kind == KIND_CHANGE && key->author == tracker->held.client->id;
    if (is_its_own && tracker->mode.no_loop) return;
    invalidate(tracker, key && !event_is_draft(key) ? key : NULL, prefix);
}

static void tell_members(void *key, struct topic *prefix, bool is_undecided) {
    (void)is_undecided;
    LIST_EACH(link, &prefix->members) {
        tell(subscriber_of_member(link)->tracker, key, prefix);
    }
}

static void forget(struct tracking *tracking, struct tracked_key *key) {
    for (size_t i = 0; i < key->reader_count; i++) release_tracker(tracking, key->readers[i]);
    tracking_table_remove(tracking->table, key);
}

static void tell_readers(const struct tracked_key *key, struct shared_event *event) {
    for (size_t i = 0; i < key->reader_count; i++) tell(key->readers[i], event, NULL);
}

/* Removes a key that has expired, was cleared or is over the limit, and tells whoever relied on the table
 * for it. If there is no room for an event that names the key, they are told to drop all keys. */
static void retire(struct tracking *tracking, struct tracked_key *key, int64_t now_ms) {
    bool is_current = key->generation == tracking->table->generation;
    bool is_broadcast = key->database != STORE_ALL_DATABASES;
    if (is_current && is_broadcast && key->deadline_ms > now_ms) {
        tracking->walk_due_ms = time_min(tracking->walk_due_ms, key->deadline_ms);
    } else if (is_current) {
        struct shared_event draft = event_draft(KIND_CHANGE, tracked_name(key), (struct bytes){0});
        struct shared_event *event = queue_budget_copy(tracking->queues, &draft);
        if (is_broadcast)
            topics_match(tracking->topics, TOPIC_BROADCAST, tracked_name(key), tell_members, event);
        tell_readers(key, event);
        if (event) event_release(event, &tracking->queues->clients->queued_bytes);
    }
    forget(tracking, key);
}

void tracking_invalidate_all(struct tracking *tracking, int64_t now_ms) {
    if (!tracking->table) return;
    LIST_EACH(link, &tracking->trackers) {
        invalidate(CONTAINER_OF(link, struct tracker, link), NULL, NULL);
    }
    tracking_table_clear(tracking->table);
    tracking->walk_due_ms = time_min(tracking->walk_due_ms, now_ms);
}

/* ---- Events ---- */

static void notice_match(void *is_heard, struct topic *prefix, bool is_undecided) {
    (void)prefix, (void)is_undecided;
    *(bool *)is_heard = true;
}

void tracking_route_grace(struct tracking *tracking, struct shared_event *item) {
    bool is_heard = false;
    topics_match(tracking->topics, TOPIC_BROADCAST, item->key, notice_match, &is_heard);
    if (!is_heard) return;
    if (item->kind == KIND_GRACE && item->deadline_ms <= item->time_ms) {
        topics_match(tracking->topics, TOPIC_BROADCAST, item->key, tell_members, item);
    } else if (is_over_limit(tracking, 1) ||
               !tracking_table_touch(tracking->table, item->database, item->key, item->deadline_ms)) {
        tracking->walk_due_ms = time_min(tracking->walk_due_ms, item->deadline_ms);
    }
}

void tracking_route_change(struct tracking *tracking, struct shared_event *change) {
    if (tracking->tracker_count == 0) return;
    struct tracked_key *key = tracking_table_find(tracking->table, STORE_ALL_DATABASES, change->key);
    if (key) {
        tell_readers(key, change);
        forget(tracking, key);
    }
    if (tracking->topics->kinds[TOPIC_BROADCAST].count == 0) return;
    topics_match(tracking->topics, TOPIC_BROADCAST, change->key, tell_members, change);
    if ((key = tracking_table_find(tracking->table, change->database, change->key))) forget(tracking, key);
    if (change->has_grace && !store_cause_removes(change->cause)) tracking_route_grace(tracking, change);
}

/* Before the list of readers grows, those that have turned tracking off are removed from it. */
static bool add_reader(struct tracking *tracking, struct tracked_key *key, struct tracker *reader) {
    struct tracking_table *table = tracking->table;
    bool is_full = key->reader_count == key->reader_capacity;
    for (size_t i = key->reader_count; i-- > 0;) {
        if (key->readers[i] == reader) return true;
        if (!is_full || key->readers[i]->own) continue;
        release_tracker(tracking, key->readers[i]);
        tracking_table_remove_reader(table, key, i);
    }
    if (!tracking_table_add_reader(table, key, reader)) return false;
    reader->references++;
    return true;
}

void tracking_route_read(struct tracking *tracking, struct shared_event *read) {
    struct tracking_table *table = tracking->table;
    struct tracker *reader = read->reader;
    struct tracked_key *key =
        reader->own ? tracking_table_touch(table, STORE_ALL_DATABASES, read->key, read->deadline_ms) : NULL;
    if (!key || !add_reader(tracking, key, reader)) tell(reader, read, NULL);
    --*tracking_table_mark(table, read->key);
    release_tracker(tracking, reader);
    for (int i = 0; i < KEYS_PER_SLICE && is_over_limit(tracking, 0) && tracking_table_oldest(table); i++)
        retire(tracking, tracking_table_oldest(table), read->time_ms);
}

int64_t tracking_tend(struct tracking *tracking, int64_t now_ms) {
    struct tracking_table *table = tracking->table;
    for (int i = 0; i < KEYS_PER_SLICE; i++) {
        struct tracked_key *key = tracking_table_oldest(table);
        if (tracking_table_next_deadline(table) <= now_ms) {
            key = table->heap[0];
        } else if (!key || (key->generation == table->generation && !is_over_limit(tracking, 0))) {
            return tracking_table_next_deadline(table);
        }
        retire(tracking, key, now_ms);
    }
    return now_ms;
}

void tracking_destroy(struct tracking *tracking) {
    if (!tracking->table) return;
    while (tracking_table_oldest(tracking->table)) forget(tracking, tracking_table_oldest(tracking->table));
    tracking_table_destroy(tracking->table);
}
