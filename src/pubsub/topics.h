/* A topic is anything that a client can subscribe to: a channel, a pattern, a BCAST prefix or the glob of
 * an EVENTS stream. Clients that give the same name share one topic, and each has a membership in it.
 *
 * Each kind of topic has a radix tree of names, which also serves as the index of globs. A node stands for
 * all globs that start with its text, wildcards included, so one comparison can rule out a whole branch: a
 * key without ":user:" fails at the node `*:user:`, however many globs lie below it.
 *
 * Only topics_reach and topic_release are thread-safe. */
#pragma once

#include "base/prefix_tree.h"
#include "pubsub/interests.h"

enum topic_kind {
    TOPIC_CHANNEL,
    TOPIC_PATTERN,
    TOPIC_BROADCAST, /* a prefix of keys, for CLIENT TRACKING BCAST */
    TOPIC_STREAM,    /* a glob for keys; add an enum event_type to get the kind */
    TOPIC_EVICTED_VALUES = TOPIC_STREAM + EVENT_TYPE_COUNT,
    TOPIC_EXPIRED_VALUES,
    TOPIC_KIND_COUNT,
};

struct topic {
    struct list link, members;
    struct prefix_entry by_name;
    size_t literal_length; /* of a glob's literal prefix */
    uint64_t serial;       /* rises with each new topic */
    size_t member_count;
    _Atomic size_t references; /* one while it has members, and one for each delivery that names it */
    enum topic_kind kind;
    struct reach reach;
    struct bytes name;
    char text[];
};

/* The topics of one subscriber. */
struct memberships {
    struct list all[TOPIC_KIND_COUNT]; /* the oldest first */
    unsigned counts[TOPIC_KIND_COUNT];
    struct prefix_tree by_topic;
    size_t held_bytes; /* what the session is charged for these and for its tracker */
};

struct membership {
    struct list in_topic, link;
    struct prefix_entry by_topic;
    struct topic *topic;
    struct memberships *owner;
};

struct topics {
    struct topic_index {
        struct list all;
        _Atomic size_t count;
        struct prefix_tree by_name;
    } kinds[TOPIC_KIND_COUNT];
    struct interests *_Atomic interests; /* NULL until some topic could hear a change */
    size_t hearing_changes;
    uint64_t last_serial;
    /* Room for a pointer to every glob, so that matching never has to allocate. */
    struct topic **candidates;
    size_t glob_count, candidates_capacity;
};

void topics_init(struct topics *topics);
void memberships_init(struct memberships *memberships);

/* Can be slow for a pattern, so call it before taking the router's mutex. */
struct reach topics_reach(enum topic_kind kind, struct bytes name);

/* Does nothing if the owner is a member already. False when memory is short. */
bool topics_join(struct topics *topics, struct memberships *owner, enum topic_kind kind, struct bytes name,
                 struct reach reach);
void topics_leave(struct topics *topics, struct membership *membership);

/* What joining a topic of this name adds to `held_bytes`. */
size_t membership_bytes(struct bytes name);

/* Both return NULL if there is none. */
struct topic *topics_find(const struct topics *topics, enum topic_kind kind, struct bytes name);
struct membership *memberships_find(const struct memberships *memberships, const struct topic *topic);

typedef void topic_visitor(void *context, struct topic *topic, bool is_undecided);

/* Visits the topics of this kind that match `text`: those with the shortest literal prefix first, and
 * among those the oldest. A glob that is too slow to decide here is visited with `is_undecided`, and its
 * subscribers finish the match on their own threads. Returns the work done, as the number of names and
 * nodes compared. */
size_t topics_match(const struct topics *topics, enum topic_kind kind, struct bytes text,
                    topic_visitor *visit, void *context);

void topic_release(struct topic *topic);

static inline struct topic *topic_of_membership(struct list *link) {
    return CONTAINER_OF(link, struct membership, link)->topic;
}
