/* What the commands on hashes, sets, sorted sets and lists share. A helper that returns false has replied
 * with the error. `key` is an index into the call's keys. */
#pragma once

#include "command/types/handlers.h"
#include "store/collections.h"

bool call_open(const struct call *call, size_t key, enum item_type type, enum store_look look,
               struct collection *collection);

/* `outcome` may be NULL. */
bool call_edit(const struct call *call, size_t key, const struct edit *edit, enum store_cause cause,
               struct edit_outcome *outcome);

/* ---- Arguments ---- */

/* Memory that lasts as long as the request. NULL, after the error, when there is none. */
void *call_allocate(const struct call *call, size_t bytes);

/* A copy of one element as a cell. */
bool call_make_cell(const struct call *call, enum item_type type, struct element element, struct bytes *cell);

/* The arguments from `first` on, as cells: members; fields and values; or scores and members. Those of a list
 * may be taken from the last to the first. */
bool call_make_cells(const struct call *call, enum item_type type, size_t first, bool reversed,
                     struct bytes *cells);

/* A whole number from `least` up, or else `error`. */
bool call_at_least(const struct call *call, size_t index, int64_t least, const char *error, int64_t *number);

/* How many to pop. */
bool call_pop_count(const struct call *call, size_t index, int64_t *count);

/* For `key [count]` on a set or a sorted set. `count` is at most what it has. */
bool call_open_for_pop(const struct call *call, enum item_type type, struct collection *set, size_t *count);

/* A whole number whose negative is one too. */
bool call_signed_count(const struct call *call, size_t index, int64_t *count);

bool call_score(const struct call *call, size_t index, double *score);

struct ranks {
    size_t start, count;
};

/* From `first` to `last`, which count from the end if they are negative. */
struct ranks ranks_between(int64_t first, int64_t last, size_t total);

/* ---- Replies ---- */

enum element_shape {
    SHAPE_MEMBER,
    SHAPE_VALUE,
    SHAPE_FLAT, /* the member, and then its value or score */
    SHAPE_PAIR, /* the same, but in an array of their own unless the framing is RESP2 */
};

void reply_score(struct reply *reply, double score);
void reply_element(struct reply *reply, enum item_type type, const struct element *element,
                   enum element_shape shape);

/* Starts an array for so many elements. */
void reply_element_array(struct reply *reply, size_t count, enum element_shape shape);

/* Both go from the highest rank down unless it is `forwards`. The second starts the array too. */
void reply_elements(struct reply *reply, const struct collection *collection, struct ranks ranks,
                    bool forwards, enum element_shape shape);
void reply_ranks(struct reply *reply, const struct collection *collection, struct ranks ranks, bool forwards,
                 enum element_shape shape);

/* ---- Whole commands, on the first key ---- */

void collection_reply_count(const struct call *call, enum item_type type);

/* HDEL, SREM and ZREM. */
void collection_remove_members(const struct call *call, enum item_type type, enum store_cause cause);

/* Answers for each argument after the key. `element` is NULL for a member that is missing. */
void collection_reply_each(const struct call *call, enum item_type type, bool as_array,
                           void (*answer)(struct reply *reply, const struct element *element));

/* The answer 1 or 0. */
void reply_presence(struct reply *reply, const struct element *element);

/* Replies with these elements, whose array has been started, and removes them if the reply has fitted. `mark`
 * is from call_reply_first. If the removal fails, its error takes the place of the reply. */
void collection_pop(const struct call *call, const struct collection *collection, size_t count,
                    bool from_start, enum store_cause cause, const struct reply_mark *mark,
                    enum element_shape shape);
