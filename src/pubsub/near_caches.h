/* Client-side caching as sessions and the timer use it. Thread-safe; what takes a client is for its thread.
 */
#pragma once

#include "pubsub/broker.h"

enum near_cache_result { NEAR_CACHE_STARTED, NEAR_CACHE_NO_TARGET, NEAR_CACHE_NO_MEMORY };

bool near_cache_can_redirect(struct broker *broker, int64_t client_id);

/* Turns tracking on, or changes its mode and adds prefixes. With nothing locked, or everything, both. */
enum near_cache_result near_cache_start(struct broker *broker, struct store_access *access,
                                        struct client *client, struct tracking_mode mode,
                                        const struct bytes *prefixes, size_t prefix_count);
void near_cache_stop(struct broker *broker, struct store_access *access, struct client *client);

/* Locked, in the step that read the key. */
void near_cache_note_read(struct broker *broker, struct store_access *access, struct tracker *reader,
                          const struct store_key *key);

/* A walk of the store for deadlines to broadcast. All zeros is none. */
struct grace_walk {
    struct broker *broker;
    struct store_access *access;
    struct store_scan scan;
    int64_t since_ms;
};

/* For a timer, with nothing locked: a short step of invalidating what has expired. Returns when the next is
 * due. */
int64_t near_caches_tend(struct broker *broker, struct store_access *access, struct grace_walk *walk);

/* Whether the sweep must run, whatever the settings say. */
static inline bool near_caches_need_sweep(const struct broker *broker) {
    return broker->router.topics.kinds[TOPIC_BROADCAST].count > 0;
}

struct near_cache_stats {
    uint64_t clients, keys, readings, prefixes;
};

struct near_cache_stats near_caches_get_stats(struct broker *broker);
