#include "changelog/pieces.h"

#include "changelog/format.h"

/* ---- Taking apart ---- */

struct cutting {
    struct list *blocks;
    struct payload *only;
    struct entry piece; /* with the length of the stretches that are gathered for it */
    size_t count;
    struct stretch {
        struct bytes cells;
        struct blob *blob;
    } stretches[BLOCK_USUAL_BYTES / PAGE_BYTES];
    bool failed;
};

static void end_piece(struct cutting *cutting) {
    struct entry *piece = &cutting->piece;
    struct payload *payload =
        cutting->only ? cutting->only
                      : blocks_make_room(cutting->blocks, piece->key.length + piece->value.length);
    if (payload) entry_append_up_to_value(&payload->copied, piece);
    for (size_t i = 0; payload && i < cutting->count; i++)
        payload_add_bytes(payload, cutting->stretches[i].cells, cutting->stretches[i].blob);
    cutting->failed |= !payload || payload_failed(payload);
    piece->offset += piece->value.length;
    piece->value.length = cutting->count = 0;
}

static void gather(void *context, struct bytes cells, struct blob *blob) {
    struct cutting *cutting = context;
    cutting->stretches[cutting->count++] = (struct stretch){cells, blob};
    cutting->piece.value.length += cells.length;
    if (cutting->count == COUNT_OF(cutting->stretches) || cutting->piece.value.length >= BLOCK_USUAL_BYTES)
        end_piece(cutting);
}

bool pieces_add(struct list *blocks, struct payload *only, struct entry entry,
                const struct store_access *access, const struct store_item *item) {
    struct collection collection;
    store_open_item(access, item, &collection);
    entry.change_number = collection.change_number;
    entry.count = collection.cell_bytes;
    struct cutting cutting = {.blocks = blocks, .only = only, .piece = entry};
    collection_visit_cells(&collection, gather, &cutting);
    if (cutting.count) end_piece(&cutting);
    return !cutting.failed;
}

/* ---- Putting together ---- */

void assembly_expect(struct assembly *assembly, struct store_access *access, const struct entry *next) {
    if (LIKELY(assembly->next_offset == 0) ||
        (next && next->kind == ENTRY_COLLECTION && next->offset == assembly->next_offset &&
         next->database == assembly->key.database && bytes_equal(next->key, assembly->key.name)))
        return;
    store_delete(access, &assembly->key);
    assembly->next_offset = 0;
}

enum store_result assembly_add(struct assembly *assembly, struct store_access *access,
                               const struct store_key *key, const struct entry *piece,
                               struct store_metadata metadata) {
    if (piece->offset != assembly->next_offset) return STORE_OK;
    size_t end = piece->offset + piece->value.length;
    assembly->next_offset = 0;
    if (piece->offset == 0 && end < piece->count) {
        buffer_clear(&assembly->name);
        buffer_append_bytes(&assembly->name, key->name);
        if (assembly->name.failed) return STORE_NO_MEMORY;
        assembly->key = (struct store_key){buffer_contents(&assembly->name), key->hash, key->database};
    }
    struct whole_collection whole = {piece->type, piece->value, metadata, piece->change_number};
    enum store_result result = piece->offset == 0 ? store_put_collection(access, key, &whole, CAUSE_SET)
                                                  : store_continue_collection(access, key, &whole);
    if (result == STORE_OK && end < piece->count) assembly->next_offset = end;
    return result;
}
