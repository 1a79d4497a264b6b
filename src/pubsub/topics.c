#include "pubsub/topics.h"

#include <stdlib.h>

#include "base/glob.h"

/* Writers wait while a text is matched. So beyond a glance each, all globs share this many comparisons. */
enum { LEAST_ALLOWANCE = 4096, ALLOWANCE_PER_BYTE = 8 };

void topics_init(struct topics *topics) {
    *topics = (struct topics){0};
    for (size_t kind = 0; kind < TOPIC_KIND_COUNT; kind++) list_init(&topics->kinds[kind].all);
}

void memberships_init(struct memberships *memberships) {
    *memberships = (struct memberships){0};
    for (size_t kind = 0; kind < TOPIC_KIND_COUNT; kind++) list_init(&memberships->all[kind]);
}

static struct bytes prefix_of(enum topic_kind kind, struct bytes name) {
    return kind == TOPIC_BROADCAST ? name : glob_literal_prefix(name);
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
    if (kind <= TOPIC_PATTERN) return channels_reach(name, kind == TOPIC_PATTERN);
    struct reach reach = {0};
    reach_extend(&reach, (struct signal_set){signals_of(kind), INTERESTS_ALL_DATABASES},
                 prefix_of(kind, name));
    return reach;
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

static bool file_topic(struct topic_index *index, struct topic *topic) {
    if (!prefix_tree_add(&index->by_name, topic->name, &topic->by_name)) return false;
    if (topic->kind == TOPIC_CHANNEL ||
        prefix_tree_add(&index->by_prefix, prefix_of(topic->kind, topic->name), &topic->by_prefix))
        return true;
    prefix_tree_remove(&index->by_name, &topic->by_name);
    return false;
}

static struct topic *create_topic(struct topics *topics, enum topic_kind kind, struct bytes name,
                                  struct reach reach) {
    bool hears_changes = reach_signals(&reach) != 0;
    if (hears_changes && !topics->interests) topics->interests = calloc(1, sizeof(struct interests));
    if (hears_changes && !topics->interests) return NULL;
    struct topic *topic = malloc(sizeof *topic + name.length);
    if (!topic) return NULL;
    *topic =
        (struct topic){.references = 1, .kind = kind, .reach = reach, .name = {topic->text, name.length}};
    bytes_copy(topic->text, name);
    if (reach.prefix.length) topic->reach.prefix.data = topic->text + (reach.prefix.data - name.data);
    list_init(&topic->members);
    if (!file_topic(&topics->kinds[kind], topic)) {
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
    if (topic->kind != TOPIC_CHANNEL) prefix_tree_remove(&index->by_prefix, &topic->by_prefix);
    list_remove(&topic->link);
    index->count--;
    if (reach_signals(&topic->reach)) {
        topics->hearing_changes--;
        interests_count(topics->interests, &topic->reach, -1);
    }
    topic_release(topic);
}

/* Each member is charged for the whole topic, as if nobody shared it. The name is stored in the topic, and
 * in at most one leaf and one fork of each tree. */
static size_t membership_bytes(const struct topic *topic) {
    size_t nodes = topic->kind == TOPIC_CHANNEL ? 2 : 4;
    return sizeof(struct membership) + sizeof *topic + (nodes + 2) * sizeof(struct prefix_node) +
           (nodes + 1) * topic->name.length;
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
    owner->held_bytes += membership_bytes(topic);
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
    owner->held_bytes -= membership_bytes(topic);
    drop_if_deserted(topics, topic);
}

void topics_match(const struct topics *topics, enum topic_kind kind, struct bytes text, topic_visitor *visit,
                  void *context) {
    struct topic *topic = kind == TOPIC_CHANNEL ? topics_find(topics, kind, text) : NULL;
    if (topic) visit(context, topic, false);
    size_t allowance = LEAST_ALLOWANCE + ALLOWANCE_PER_BYTE * text.length;
    for (struct prefix_node *node = topics->kinds[kind].by_prefix.root; node;
         node = prefix_tree_descend(node, text)) {
        LIST_EACH(link, &node->entries) {
            topic = CONTAINER_OF(link, struct topic, by_prefix.link);
            enum glob_result result =
                kind == TOPIC_BROADCAST ? GLOB_MATCHES : glob_match_within(topic->name, text, &allowance);
            if (result != GLOB_DIFFERS) visit(context, topic, result == GLOB_UNDECIDED);
        }
    }
}
