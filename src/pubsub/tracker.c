#include "pubsub/tracker.h"

#include <stdlib.h>
#include <xxhash.h>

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

/* `place` is what it waits for, or REPLY_UNFINISHED to look that up. */
static void send_or_hold(struct tracker *tracker, struct shared_event *key, struct topic *prefix,
                         int64_t place) {
    struct delivery delivery = {.event = key, .topic = prefix, .form = FORM_INVALIDATION};
    if (!tracker->target) {
        event_queue_push(&tracker->own->queue, &delivery);
    } else if (tracker->target->is_closed) {
        tracker->is_broken = true;
        event_queue_push(
            &tracker->own->queue,
            &(struct delivery){.form = FORM_BROKEN_REDIRECT, .number = (uint64_t)tracker->mode.redirect_id});
    } else {
        if (place == REPLY_UNFINISHED) place = key ? *slot_of(tracker, key->key) : tracker->last_reply_end;
        bool must_wait = place > tracker->sent;
        if (must_wait && place < tracker->first_release) tracker->first_release = place;
        if (place == REPLY_UNFINISHED) tracker->first_release = 0;
        delivery.number = (uint64_t)place;
        event_queue_push(must_wait ? &tracker->held : &tracker->target->queue, &delivery);
    }
}

void tracker_invalidate(struct tracker *tracker, struct shared_event *key, struct topic *prefix) {
    send_or_hold(tracker, key, prefix, REPLY_UNFINISHED);
}

/* Those that must wait longer go to the other half of the queue. */
void tracker_note_sent(struct tracker *tracker, int64_t sent) {
    tracker->sent = sent;
    if (sent < tracker->first_release) return;
    tracker->first_release = INT64_MAX;
    event_queue_swap(&tracker->held);
    for (const struct delivery *held; (held = event_queue_peek(&tracker->held, 0));
         event_queue_pop(&tracker->held))
        send_or_hold(tracker, held->event, held->topic, (int64_t)held->number);
}

void tracker_release(struct tracker *tracker) {
    if (--tracker->references == 0) free(tracker);
}
