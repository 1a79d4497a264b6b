/* Entity tags, and the headers that make a request depend on them (RFC 9110, section 13).
 *
 * A tag is a hash of the value. So the store keeps nothing for it, reading one changes no item, and it is the
 * same after the value was compressed or the daemon restarted.
 *
 * No item knows when it was written, and so the conditions on dates are ignored, as 13.1.3 and 13.1.4 demand.
 */
#pragma once

#include "base/buffer.h"
#include "http/head.h"
#include "store/collections.h"

/* 32 hex digits in double quotes, as the ETag header has them. */
struct entity_tag {
    char text[sizeof "\"\"" + 32];
};

struct entity_tag entity_tag_of_string(struct bytes value);
struct entity_tag entity_tag_of_collection(const struct collection *collection);

/* All zeros is a request without conditions. */
struct conditions {
    struct buffer if_match, if_none_match; /* all lines of each, every one followed by a comma */
};

/* False when memory is short. They are to be freed in either case. */
bool conditions_read(struct conditions *conditions, const struct head *head);
void conditions_free(struct conditions *conditions);

static inline bool conditions_are_given(const struct conditions *conditions) {
    return buffer_length(&conditions->if_match) || buffer_length(&conditions->if_none_match);
}

/* Whether checking them takes the value's tag, and not only the knowledge that there is a value. */
bool conditions_need_tag(const struct conditions *conditions);

/* Whether the request may go on. `tag` is NULL if the key is missing, and is looked at only if
 * conditions_need_tag. A read whose client has the value already is refused with STATUS_NOT_MODIFIED. */
bool conditions_check(const struct conditions *conditions, bool is_write, const struct entity_tag *tag,
                      struct refusal *refusal);
