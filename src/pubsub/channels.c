#include "pubsub/channels.h"

#include "base/compiler.h"
#include "base/glob.h"
#include "base/number.h"

static const char *const event_names[] = {
    [CAUSE_SET] = "set",
    [CAUSE_APPEND] = "append",
    [CAUSE_SETRANGE] = "setrange",
    [CAUSE_INCREMENT] = "incrby",
    [CAUSE_INCREMENT_FLOAT] = "incrbyfloat",
    [CAUSE_HSET] = "hset",
    [CAUSE_HDEL] = "hdel",
    [CAUSE_HINCRBY] = "hincrby",
    [CAUSE_HINCRBYFLOAT] = "hincrbyfloat",
    [CAUSE_SADD] = "sadd",
    [CAUSE_SREM] = "srem",
    [CAUSE_SPOP] = "spop",
    [CAUSE_SINTERSTORE] = "sinterstore",
    [CAUSE_SUNIONSTORE] = "sunionstore",
    [CAUSE_SDIFFSTORE] = "sdiffstore",
    [CAUSE_ZADD] = "zadd",
    [CAUSE_ZINCR] = "zincr",
    [CAUSE_ZREM] = "zrem",
    [CAUSE_ZREMRANGEBYSCORE] = "zremrangebyscore",
    [CAUSE_ZREMRANGEBYRANK] = "zremrangebyrank",
    [CAUSE_ZREMRANGEBYLEX] = "zremrangebylex",
    [CAUSE_ZPOPMIN] = "zpopmin",
    [CAUSE_ZPOPMAX] = "zpopmax",
    [CAUSE_LPUSH] = "lpush",
    [CAUSE_RPUSH] = "rpush",
    [CAUSE_LPOP] = "lpop",
    [CAUSE_RPOP] = "rpop",
    [CAUSE_LSET] = "lset",
    [CAUSE_LINSERT] = "linsert",
    [CAUSE_LREM] = "lrem",
    [CAUSE_LTRIM] = "ltrim",
    [CAUSE_RENAME_TO] = "rename_to",
    [CAUSE_DEADLINE] = "expire",
    [CAUSE_PERSIST] = "persist",
    [CAUSE_DELETE] = "del",
    [CAUSE_RENAME_FROM] = "rename_from",
    [CAUSE_EVICT] = "evicted",
    [CAUSE_EXPIRE] = "expired",
};

_Static_assert(COUNT_OF(event_names) == CAUSE_CLEAR, "every change of a key has a name");

struct notification channels_notification(char *space, enum keyspace_channel channel, enum store_cause cause,
                                          int database, struct bytes key) {
    bool is_of_key = channel == CHANNEL_OF_KEY;
    struct bytes event = bytes_of(event_names[cause]);
    char *end = bytes_copy(space, bytes_of(is_of_key ? "__keyspace@" : "__keyevent@"));
    end += number_format(end, database);
    end = bytes_copy(bytes_copy(end, bytes_of("__:")), is_of_key ? key : event);
    return (struct notification){{space, (size_t)(end - space)}, is_of_key ? event : key};
}

static uint64_t signals_of_event_channels(struct bytes name, bool is_pattern, int database) {
    uint64_t signals = 0;
    for (unsigned cause = 0; cause < CAUSE_CLEAR; cause++) {
        char space[2 * CHANNEL_STEM_BYTES];
        struct bytes channel =
            channels_notification(space, CHANNEL_OF_EVENT, cause, database, bytes_of("")).channel;
        if (is_pattern ? glob_glance(name, channel) != GLOB_DIFFERS : bytes_equal(name, channel))
            signals |= (uint64_t)1 << cause;
    }
    /* A SET with a deadline also sends `expire`. */
    return signals >> CAUSE_DEADLINE & 1 ? signals | 1U << CAUSE_SET : signals;
}

struct reach channels_reach(struct bytes name, bool is_pattern) {
    struct reach reach = {0};
    struct bytes literal = is_pattern ? glob_literal_prefix(name) : name, common = bytes_of("__key");
    if (!bytes_start_with(literal, common) && !bytes_start_with(common, literal)) return reach;
    for (int database = 0; database < STORE_DATABASES; database++) {
        char space[2 * CHANNEL_STEM_BYTES];
        struct bytes none = bytes_of("");
        struct bytes stem = channels_notification(space, CHANNEL_OF_KEY, CAUSE_SET, database, none).channel;
        struct signal_set set = {((uint64_t)1 << CAUSE_CLEAR) - 1, (uint16_t)(1U << database)};
        if (bytes_start_with(literal, stem)) {
            reach_extend(&reach, set,
                         (struct bytes){literal.data + stem.length, literal.length - stem.length});
            continue;
        }
        bool may_hear_any_key = literal.length < name.length && bytes_start_with(stem, literal);
        if (!may_hear_any_key) set.signals = signals_of_event_channels(name, is_pattern, database);
        if (set.signals) reach_extend(&reach, set, none);
    }
    return reach;
}
