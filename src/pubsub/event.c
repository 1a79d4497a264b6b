#include "pubsub/event.h"

#include <stdlib.h>

#include "base/compiler.h"
#include "base/number.h"

/* ---- Names for EVENTS ---- */

static const char *const type_names[] = {"set", "del", "evict", "expire", "clear"};

const char *event_type_name(enum event_type type) {
    return type_names[type];
}

bool event_types_parse(struct bytes list, unsigned *types, struct bytes *unknown) {
    *types = 0;
    for (size_t start = 0; start <= list.length; start += unknown->length + 1) {
        const char *comma = memchr(list.data + start, ',', list.length - start);
        *unknown =
            (struct bytes){list.data + start, (comma ? (size_t)(comma - list.data) : list.length) - start};
        unsigned type = 0;
        while (type < EVENT_TYPE_COUNT && !bytes_are_word(*unknown, type_names[type])) type++;
        if (type == EVENT_TYPE_COUNT) return false;
        *types |= 1U << type;
    }
    return true;
}

enum event_type event_type_of(enum store_cause cause) {
    if (cause == CAUSE_EVICT) return EVENT_EVICT;
    if (cause == CAUSE_EXPIRE) return EVENT_EXPIRE;
    if (cause == CAUSE_CLEAR) return EVENT_CLEAR;
    return store_cause_removes(cause) ? EVENT_DEL : EVENT_SET;
}

/* ---- Names for keyspace notifications ---- */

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
    [CAUSE_COPY_TO] = "copy_to",
    [CAUSE_MOVE_TO] = "move_to",
    [CAUSE_RENAME_TO] = "rename_to",
    [CAUSE_DEADLINE] = "expire",
    [CAUSE_PERSIST] = "persist",
    [CAUSE_DELETE] = "del",
    [CAUSE_RENAME_FROM] = "rename_from",
    [CAUSE_MOVE_FROM] = "move_from",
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

/* ---- Events ---- */

struct shared_event *event_copy(const struct shared_event *draft) {
    struct shared_event *event =
        malloc(sizeof *event + draft->key.length + (draft->blob ? 0 : draft->value.length));
    if (!event) return NULL;
    *event = *draft;
    atomic_init(&event->references, 1);
    char *after_key = bytes_copy(event->text, draft->key);
    if (draft->key.data) event->key.data = event->text;
    if (draft->blob) {
        blob_hold(draft->blob);
    } else if (draft->value.data) {
        bytes_copy(after_key, draft->value);
        event->value.data = after_key;
    }
    return event;
}

void event_release(struct shared_event *event, _Atomic size_t *claimed_bytes) {
    if (--event->references > 0) return;
    *claimed_bytes -= event_bytes(event);
    blob_release(event->blob);
    free(event);
}
