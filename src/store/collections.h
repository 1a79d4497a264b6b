/* Hashes, sets, sorted sets and lists. Each is one item, which is removed with its last element. All these
 * functions are Locked, as store.h explains, and a write that fails changes nothing. */
#pragma once

#include "store/store.h"
#include "store/types/collection.h"
#include "store/types/edit.h"

/* A missing key gives an empty collection. False if the item has another type. Opening with STORE_PEEK moves
 * no item, so several collections can be open at once. */
bool store_open_collection(struct store_access *access, const struct store_key *key, enum item_type type,
                           enum store_look look, struct collection *collection);

/* Opens a collection that is in view already. It may also be called from a visitor or an observer. */
void store_open_item(const struct store_access *access, const struct store_item *item,
                     struct collection *collection);

/* The length of a string, or the bytes of a collection's cells. */
static inline size_t store_item_bytes(const struct store_item *item) {
    if (LIKELY(item->type == ITEM_STRING)) return item->value.length;
    struct bytes value = record_value(item->record);
    return record_has_trees(item->record) ? large_value_in(value).cell_bytes
                                          : value.length - PACKED_HEADER_BYTES;
}

/* A missing key counts as an empty collection with no deadline. `outcome` may be NULL. */
enum store_result store_edit(struct store_access *access, const struct store_key *key,
                             const struct edit *edit, enum store_cause cause, struct edit_outcome *outcome);

/* Moves a member, given as its cell, from one set to another. The member is in the first set, and the keys
 * differ. If the move fails, observers may hear that the member joined the second set and left it again. */
enum store_result store_move_member(struct store_access *access, const struct store_key *from,
                                    const struct store_key *to, struct bytes cell);

struct whole_collection {
    enum item_type type;
    struct bytes cells;
    struct store_metadata metadata; /* its deadline and grace have not both passed */
    uint32_t change_number;
};

/* Stores a collection in place of any item. With no cells, it removes the item. */
enum store_result store_put_collection(struct store_access *access, const struct store_key *key,
                                       const struct whole_collection *whole, enum store_cause cause);

/* For a load: adds `whole`'s cells to a collection whose first cells store_put_collection has stored. */
enum store_result store_continue_collection(struct store_access *access, const struct store_key *key,
                                            const struct whole_collection *whole);

/* A number below `bound`, which is not 0, for picking an element. */
size_t store_random_below(struct store_access *access, size_t bound);
