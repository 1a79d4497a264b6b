/* The latest slow commands. Thread-safe. */
#pragma once

#include "client/clients.h"
#include "protocol/reply.h"

/* Of all the commands that were slow, whether or not their entries are still kept. */
struct slowlog_totals {
    uint64_t commands;
    int64_t sum_us, longest_us;
};

struct slowlog {
    pthread_mutex_t mutex;
    struct list entries; /* the oldest first */
    size_t count, most;
    uint64_t next_id;
    struct slowlog_totals totals;
};

void slowlog_init(struct slowlog *slowlog);
void slowlog_destroy(struct slowlog *slowlog);
void slowlog_set_length(struct slowlog *slowlog, size_t most);

/* Records a command. The first `shown` arguments are kept, cut short if they are long; the rest may hold a
 * password, and read "(redacted)". Call from the client's own thread. */
void slowlog_add(struct slowlog *slowlog, const struct client *client, const struct bytes *arguments,
                 size_t count, size_t shown, int64_t took_us);

/* Writes the reply of SLOWLOG GET: up to `most` entries, the newest first. */
void slowlog_reply(struct slowlog *slowlog, struct reply *reply, size_t most);
size_t slowlog_count(struct slowlog *slowlog);
void slowlog_clear(struct slowlog *slowlog);

struct slowlog_totals slowlog_get_totals(struct slowlog *slowlog);
void slowlog_reset_totals(struct slowlog *slowlog);
