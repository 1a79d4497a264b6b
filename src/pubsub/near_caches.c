#include "pubsub/near_caches.h"

#include "base/arithmetic.h"

enum { WALK_EFFORT = 2048, WALK_BREAK_MS = 1 };

struct search {
    struct broker *broker;
    uint64_t id;
    bool was_found;
    struct subscriber *subscriber;
};

/* HTTP clients, which speak no RESP, are in the register too. */
static void find_if_sought(void *context, struct client *client) {
    struct search *search = context;
    search->was_found |= client->id == search->id && client->resp_version != 0;
}

bool near_cache_can_redirect(struct broker *broker, int64_t client_id) {
    struct search search = {.id = (uint64_t)client_id};
    clients_each(broker->router.queues.clients, find_if_sought, &search);
    return search.was_found;
}

static void hold_if_sought(void *context, struct client *client) {
    struct search *search = context;
    if (client->id != search->id) return;
    search->was_found = true;
    search->subscriber = subscriber_of(client, &search->broker->router.queues);
    if (search->subscriber) search->subscriber->references++;
}

enum near_cache_result near_cache_start(struct broker *broker, struct store_access *access,
                                        struct client *client, struct tracking_mode mode,
                                        const struct bytes *prefixes, size_t prefix_count) {
    struct search target = {.broker = broker, .id = (uint64_t)mode.redirect_id};
    if (target.id) clients_each(broker->router.queues.clients, hold_if_sought, &target);
    if (target.id && !target.subscriber)
        return target.was_found ? NEAR_CACHE_NO_MEMORY : NEAR_CACHE_NO_TARGET;
    struct subscriber *own = subscriber_of(client, &broker->router.queues);
    struct tracking *tracking = &broker_lock(broker)->tracking;
    bool is_new = own && !own->tracker;
    bool has_started = own && tracking_start(tracking, own, mode, target.subscriber);
    broker_unlock(broker);
    if (!has_started) subscriber_release(target.subscriber);
    for (size_t i = 0; has_started && i < prefix_count; i++)
        has_started = broker_join(broker, client, TOPIC_BROADCAST, prefixes[i]);
    if (!has_started && is_new) near_cache_stop(broker, access, client);
    broker_update_observer(broker, access);
    if (prefix_count) {
        broker_lock(broker);
        tracking->walk_due_ms = time_min(tracking->walk_due_ms, store_now_ms(access));
        broker_unlock(broker);
    }
    return has_started ? NEAR_CACHE_STARTED : NEAR_CACHE_NO_MEMORY;
}

void near_cache_stop(struct broker *broker, struct store_access *access, struct client *client) {
    broker_leave_kind(broker, client, TOPIC_BROADCAST);
    tracking_stop(&broker_lock(broker)->tracking, client->subscriber);
    broker_unlock(broker);
    broker_update_observer(broker, access);
}

static struct shared_event *describe_key(enum event_kind kind, struct store_access *access, struct bytes name,
                                         const struct store_item *item) {
    struct shared_event *event = event_create(kind, name, (struct bytes){0}, NULL);
    if (!event) return NULL;
    event->time_ms = store_now_ms(access);
    if (item) event->database = item->database, event->deadline_ms = item->metadata.deadline_ms;
    return event;
}

void near_cache_note_read(struct broker *broker, struct store_access *access, struct tracker *reader,
                          const struct store_key *key) {
    struct store_item item;
    struct shared_event *read =
        describe_key(KIND_READ, access, key->name, store_find(access, key, STORE_PEEK, &item) ? &item : NULL);
    if (read) {
        struct tracking_table *table = broker->router.tracking.table;
        table->marks[tracking_table_slot(table, key->name)]++;
        reader->references++;
        read->reader = reader;
    }
    broker_note(broker, access, read);
}

static enum store_visit note_if_in_need(void *context, const struct store_item *item) {
    const struct grace_walk *walk = context;
    if (item->metadata.grace_ms && item->metadata.deadline_ms >= walk->since_ms &&
        interests_cover(walk->broker->router.topics.interests, CAUSE_EXPIRE, item->database, item->key))
        broker_note(walk->broker, walk->access, describe_key(KIND_GRACE, walk->access, item->key, item));
    return STORE_KEEP;
}

int64_t near_caches_tend(struct broker *broker, struct store_access *access, struct grace_walk *walk) {
    if (!broker->router.tracking.table) return STORE_NEVER;
    int64_t now_ms = store_now_ms(access);
    struct tracking *tracking = &broker_lock(broker)->tracking;
    int64_t next_ms = tracking_tend(tracking, now_ms);
    if (!near_caches_need_sweep(broker)) {
        walk->broker = NULL;
        tracking->walk_due_ms = STORE_NEVER;
    } else if (!walk->broker && tracking->walk_due_ms <= now_ms) {
        struct store_scan scan = {.end = STORE_SCAN_END,
                                  .database = STORE_ALL_DATABASES,
                                  .with_grace = true,
                                  .visit = note_if_in_need,
                                  .context = walk};
        *walk = (struct grace_walk){broker, access, scan, tracking->walk_due_ms};
        tracking->walk_due_ms = STORE_NEVER;
    }
    broker_unlock(broker);
    if (walk->broker && !store_scan(access, &walk->scan, WALK_EFFORT)) walk->broker = NULL;
    return walk->broker ? time_min(next_ms, now_ms + WALK_BREAK_MS) : next_ms;
}

struct near_cache_stats near_caches_get_stats(struct broker *broker) {
    const struct tracking_table *table = broker->router.tracking.table;
    if (!table) return (struct near_cache_stats){0};
    const struct router *router = broker_lock(broker);
    struct near_cache_stats stats = {router->tracking.tracker_count, table->keys, table->readings,
                                     router->topics.kinds[TOPIC_BROADCAST].count};
    broker_unlock(broker);
    return stats;
}
