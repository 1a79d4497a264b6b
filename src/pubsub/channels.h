/* The channels of Redis's keyspace notifications:
 *
 *   __keyspace@<db>__:<key>    carries the event's name
 *   __keyevent@<db>__:<event>  carries the key
 */
#pragma once

#include "pubsub/interests.h"

enum { CHANNEL_STEM_BYTES = 32, CHANNEL_NAME_BYTES = CHANNEL_STEM_BYTES + MAX_KEY_BYTES };

enum keyspace_channel { CHANNEL_OF_KEY, CHANNEL_OF_EVENT };

struct notification {
    struct bytes channel, message;
};

/* The channel's name is written to `space`, which has CHANNEL_STEM_BYTES more than the key or the event's
 * name. */
struct notification channels_notification(char *space, enum keyspace_channel channel, enum store_cause cause,
                                          int database, struct bytes key);

/* The changes that a subscriber to this channel or pattern could hear of. It points into `name`. */
struct reach channels_reach(struct bytes name, bool is_pattern);
