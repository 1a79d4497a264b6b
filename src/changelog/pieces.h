/* A whole collection as entries. A large one takes several, so that a load needs little memory beside it. Its
 * leaves are held and not copied, so they show it as it was at one moment, whenever they are written. */
#pragma once

#include "changelog/payload.h"

/* With the item's key locked. `entry` is that of the item. All go to `only`, or if that is NULL, to the ends
 * of `blocks`. False when memory is short. */
bool pieces_add(struct list *blocks, struct payload *only, struct entry entry,
                const struct store_access *access, const struct store_item *item);

/* Puts the pieces together again. All zeros is one with no collection under way. */
struct assembly {
    struct buffer name;
    struct store_key key;
    size_t next_offset; /* 0: none is under way */
};

/* Removes the collection under way, for it has lost a piece, unless `next` continues it. `next` may be NULL.
 */
void assembly_expect(struct assembly *assembly, struct store_access *access, const struct entry *next);

/* After assembly_expect. A piece that continues nothing is passed over. */
enum store_result assembly_add(struct assembly *assembly, struct store_access *access,
                               const struct store_key *key, const struct entry *piece,
                               struct store_metadata metadata);
