#include "pubsub/topics.h"

#include <stdlib.h>

#include "base/arithmetic.h"
#include "base/glob.h"

/* ---- Joining and leaving ---- */

void topics_init(struct topics *topics) {
    *topics = (struct topics){0};
    for (size_t kind = 0; kind < TOPIC_KIND_COUNT; kind++) list_init(&topics->kinds[kind].all);
}

void memberships_init(struct memberships *memberships) {
    *memberships = (struct memberships){0};
    for (size_t kind = 0; kind < TOPIC_KIND_COUNT; kind++) list_init(&memberships->all[kind]);
}

static bool is_glob(enum topic_kind kind) {
    return kind != TOPIC_CHANNEL && kind != TOPIC_BROADCAST;
}

static uint64_t signals_of(enum topic_kind kind) {
    if (kind >= TOPIC_EVICTED_VALUES)
        return (uint64_t)1 << (SIGNAL_EVICTED_VALUE + kind - TOPIC_EVICTED_VALUES);
    uint64_t signals = 0;
    for (unsigned cause = 0; cause <= CAUSE_CLEAR; cause++) {
        bool is_streamed = store_cause_writes_value(cause) || store_cause_removes(cause);
        if (kind == TOPIC_BROADCAST || (is_streamed && kind == TOPIC_STREAM + event_type_of(cause)))
            signals |= (uint64_t)1 << cause;
    }
    return signals;
}

struct reach topics_reach(enum topic_kind kind, struct bytes name) {
    return kind <= TOPIC_PATTERN ? reach_of_channel(name, is_glob(kind))
                                 : reach_of_keys(signals_of(kind), name, is_glob(kind));
}

struct topic *topics_find(const struct topics *topics, enum topic_kind kind, struct bytes name) {
    struct prefix_entry *entry = prefix_tree_find(&topics->kinds[kind].by_name, name);
    return entry ? CONTAINER_OF(entry, struct topic, by_name) : NULL;
}

struct membership *memberships_find(const struct memberships *memberships, const struct topic *topic) {
    uintptr_t address = (uintptr_t)topic;
    struct prefix_entry *entry =
        prefix_tree_find(&memberships->by_topic, (struct bytes){(const char *)&address, sizeof address});
    return entry ? CONTAINER_OF(entry, struct membership, by_topic) : NULL;
}

/* Sets the number of globs, and fits the room for candidates to it. False if there is no memory to grow. */
static bool set_glob_count(struct topics *topics, size_t count) {
    if (count == 0) {
        free((void *)topics->candidates);
        topics->candidates = NULL;
        topics->candidates_capacity = 0;
    } else if (count > topics->candidates_capacity || count < topics->candidates_capacity / 4) {
        void *room = realloc((void *)topics->candidates, 2 * count * sizeof(struct topic *));
        if (room) topics->candidates = (struct topic **)room, topics->candidates_capacity = 2 * count;
        if (count > topics->candidates_capacity) return false;
    }
    topics->glob_count = count;
    return true;
}

static bool file_topic(struct topics *topics, struct topic *topic) {
    struct prefix_tree *tree = &topics->kinds[topic->kind].by_name;
    if (!prefix_tree_add(tree, topic->name, &topic->by_name)) return false;
    if (!is_glob(topic->kind) || set_glob_count(topics, topics->glob_count + 1)) return true;
    prefix_tree_remove(tree, &topic->by_name);
    return false;
}

static struct topic *create_topic(struct topics *topics, enum topic_kind kind, struct bytes name,
                                  struct reach reach) {
    bool hears_changes = reach_signals(&reach) != 0;
    if (hears_changes && !topics->interests) topics->interests = calloc(1, sizeof(struct interests));
    if (hears_changes && !topics->interests) return NULL;
    struct topic *topic = malloc(sizeof *topic + name.length);
    if (!topic) return NULL;
    *topic = (struct topic){.literal_length = glob_literal_prefix(name).length,
                            .serial = ++topics->last_serial,
                            .references = 1,
                            .kind = kind,
                            .reach = reach,
                            .name = {topic->text, name.length}};
    bytes_copy(topic->text, name);
    list_init(&topic->members);
    if (!file_topic(topics, topic)) {
        free(topic);
        return NULL;
    }
    list_append(&topics->kinds[kind].all, &topic->link);
    topics->kinds[kind].count++;
    topics->hearing_changes += hears_changes;
    if (hears_changes) interests_count(topics->interests, &topic->reach, 1);
    return topic;
}

void topic_release(struct topic *topic) {
    if (--topic->references == 0) free(topic);
}

static void drop_if_deserted(struct topics *topics, struct topic *topic) {
    if (topic->member_count > 0) return;
    struct topic_index *index = &topics->kinds[topic->kind];
    prefix_tree_remove(&index->by_name, &topic->by_name);
    if (is_glob(topic->kind)) set_glob_count(topics, topics->glob_count - 1);
    list_remove(&topic->link);
    index->count--;
    if (reach_signals(&topic->reach)) {
        topics->hearing_changes--;
        interests_count(topics->interests, &topic->reach, -1);
    }
    topic_release(topic);
}

/* Each member is charged for the whole topic, as if nobody shared it. A membership adds at most a leaf and a
 * fork to the tree of names, each with a copy of the name, and two more nodes to its owner's tree. */
size_t membership_bytes(struct bytes name) {
    enum { NODES = 4, ALLOCATIONS = NODES + 2, COPIES_OF_NAME = 3, CANDIDATE_POINTERS = 4 };
    return sizeof(struct membership) + sizeof(struct topic) + NODES * sizeof(struct prefix_node) +
           (size_t)ALLOCATIONS * MALLOC_OVERHEAD_BYTES + CANDIDATE_POINTERS * sizeof(struct topic *) +
           COPIES_OF_NAME * name.length;
}

bool topics_join(struct topics *topics, struct memberships *owner, enum topic_kind kind, struct bytes name,
                 struct reach reach) {
    struct topic *topic = topics_find(topics, kind, name);
    if (topic && memberships_find(owner, topic)) return true;
    if (!topic && !(topic = create_topic(topics, kind, name, reach))) return false;
    uintptr_t address = (uintptr_t)topic;
    struct membership *membership = malloc(sizeof *membership);
    if (!membership ||
        !prefix_tree_add(&owner->by_topic, (struct bytes){(const char *)&address, sizeof address},
                         &membership->by_topic)) {
        free(membership);
        drop_if_deserted(topics, topic);
        return false;
    }
    membership->topic = topic;
    membership->owner = owner;
    list_append(&topic->members, &membership->in_topic);
    list_append(&owner->all[kind], &membership->link);
    topic->member_count++;
    owner->counts[kind]++;
    owner->held_bytes += membership_bytes(name);
    return true;
}

void topics_leave(struct topics *topics, struct membership *membership) {
    struct topic *topic = membership->topic;
    struct memberships *owner = membership->owner;
    prefix_tree_remove(&owner->by_topic, &membership->by_topic);
    list_remove(&membership->in_topic);
    list_remove(&membership->link);
    free(membership);
    topic->member_count--;
    owner->counts[topic->kind]--;
    owner->held_bytes -= membership_bytes(topic->name);
    drop_if_deserted(topics, topic);
}

/* ---- Matching ---- */

enum { LEAST_ALLOWANCE = 4096, ALLOWANCE_PER_BYTE = 8, REMEMBERED_LEVELS = 32 };

/* Writers wait while a text is matched. So beyond a glance each, all globs share this many comparisons. */
static size_t allowance_for(struct bytes text) {
    return LEAST_ALLOWANCE + ALLOWANCE_PER_BYTE * text.length;
}

static struct topic *topic_at(const struct prefix_node *node) {
    return list_is_empty(&node->entries) ? NULL
                                         : CONTAINER_OF(node->entries.next, struct topic, by_name.link);
}

/* Walks the tree depth first, and skips every branch whose stem rules out the text. Each node takes up the
 * match where its parent left off, or below REMEMBERED_LEVELS, where an earlier ancestor did. Puts the globs
 * that remain into `candidates` and returns their number. */
static size_t find_candidates(const struct prefix_node *node, struct bytes text, struct topic **candidates,
                              size_t *compared) {
    struct glob_progress at_level[REMEMBERED_LEVELS];
    at_level[0] = (struct glob_progress){0};
    size_t count = 0, level = 0, allowance = allowance_for(text);
    for (; node; ++*compared) {
        struct glob_progress progress = at_level[size_min(level, REMEMBERED_LEVELS - 1)];
        bool may_match =
            glob_stem_may_match(&progress, (struct bytes){node->text, node->length}, text, &allowance);
        if (may_match && topic_at(node)) candidates[count++] = topic_at(node);
        if (may_match && node->child) {
            if (++level < REMEMBERED_LEVELS) at_level[level] = progress;
            node = node->child;
            continue;
        }
        for (; node->parent && !node->sibling; level--) node = node->parent;
        node = node->sibling;
    }
    return count;
}

static int delivery_order(const void *one, const void *other) {
    const struct topic *first = *(struct topic *const *)one, *second = *(struct topic *const *)other;
    if (first->literal_length != second->literal_length)
        return first->literal_length < second->literal_length ? -1 : 1;
    return (first->serial > second->serial) - (first->serial < second->serial);
}

static size_t match_globs(const struct prefix_node *root, struct bytes text, struct topic **candidates,
                          topic_visitor *visit, void *context) {
    size_t compared = 0, count = find_candidates(root, text, candidates, &compared);
    if (count > 1) qsort((void *)candidates, count, sizeof(struct topic *), delivery_order);
    size_t allowance = allowance_for(text);
    for (size_t i = 0; i < count; i++) {
        enum glob_result result = glob_match_within(candidates[i]->name, text, &allowance);
        if (result != GLOB_DIFFERS) visit(context, candidates[i], result == GLOB_UNDECIDED);
    }
    return compared + count;
}

size_t topics_match(const struct topics *topics, enum topic_kind kind, struct bytes text,
                    topic_visitor *visit, void *context) {
    const struct prefix_node *node = topics->kinds[kind].by_name.root;
    if (is_glob(kind)) return match_globs(node, text, topics->candidates, visit, context);
    size_t compared = 0;
    for (; node; node = prefix_tree_descend(node, text), compared++)
        if (topic_at(node) && (kind == TOPIC_BROADCAST || node->length == text.length))
            visit(context, topic_at(node), false);
    return compared;
}
