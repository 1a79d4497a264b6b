#include "changelog/entry.h"

#include "base/clock.h"
#include "base/limits.h"

/* The first byte of an entry. */
enum { KIND_MASK = 0x07, HAS_DEADLINE = 0x08, HAS_GRACE = 0x10, HAS_FLAGS = 0x20, IS_STALE = 0x40 };

/* An option of a put. On its own, with no kind, this bit begins a dictionary. */
enum { IS_COMPRESSED = 0x80 };

enum { MOST_FIELD_BYTES = 2 + 4 * VARINT_32_BYTES + 1 + 4 + 8 + 4 + 4 };

static bool has_cells(enum entry_kind kind) {
    return UNLIKELY(kind == ENTRY_COLLECTION || kind == ENTRY_EDIT);
}

static bool has_value(enum entry_kind kind) {
    return kind == ENTRY_PUT || kind == ENTRY_PATCH || kind >= ENTRY_COLLECTION;
}

static bool has_metadata(enum entry_kind kind) {
    return kind == ENTRY_PUT || kind == ENTRY_METADATA || kind == ENTRY_COLLECTION;
}

struct entry entry_of_item(const struct store_item *item, int64_t unix_offset_ms) {
    struct entry entry = {
        .kind = item->type == ITEM_STRING ? ENTRY_PUT : ENTRY_COLLECTION,
        .type = item->type,
        .database = item->database,
        .stale = item->stale,
        .metadata = item->metadata,
        .key = item->key,
        .value = item->value,
    };
    int64_t *deadline_ms = &entry.metadata.deadline_ms;
    if (*deadline_ms != STORE_NEVER && __builtin_add_overflow(*deadline_ms, unix_offset_ms, deadline_ms))
        *deadline_ms = STORE_NEVER - 1;
    return entry;
}

static enum entry_kind kind_of_change(const struct store_change *change) {
    if (change->cause == CAUSE_CLEAR) return ENTRY_CLEAR;
    /* Evictions and expirations are logged too. Otherwise the key could come back, because a client's later
     * DEL finds nothing to delete and so is never logged. */
    if (store_cause_removes(change->cause)) return ENTRY_DELETE;
    if (!store_cause_writes_value(change->cause)) return ENTRY_METADATA;
    if (change->item->type != ITEM_STRING) return change->edit ? ENTRY_EDIT : ENTRY_COLLECTION;
    return change->is_patch ? ENTRY_PATCH : ENTRY_PUT;
}

struct entry entry_of_change(const struct store_change *change) {
    enum entry_kind kind = kind_of_change(change);
    if (kind == ENTRY_CLEAR) {
        bool all = change->database == STORE_ALL_DATABASES;
        return (struct entry){.kind = kind,
                              .database = all ? ENTRY_ALL_DATABASES : (uint8_t)change->database};
    }
    bool needs_clock = has_metadata(kind) && change->item->metadata.deadline_ms != STORE_NEVER;
    struct entry entry = entry_of_item(change->item, needs_clock ? clock_unix_offset_ms() : 0);
    entry.kind = kind;
    if (!has_value(kind)) entry.value = (struct bytes){0};
    if (kind == ENTRY_PATCH) {
        entry.offset = change->patch_offset;
        entry.value = (struct bytes){entry.value.data + change->patch_offset, change->patch_length};
    } else if (kind == ENTRY_EDIT) {
        entry.edit_kind = (uint8_t)change->edit->kind;
        entry.conditions = (uint8_t)change->edit->conditions;
        entry.change_number = change->change_number;
        entry.offset = size_min(change->edit->start, UINT32_MAX);
        entry.count = size_min(change->edit->count, UINT32_MAX);
        entry.value = change->edit->cells;
    }
    return entry;
}

static char *put_collection_fields(char *at, const struct entry *entry) {
    at = varint_put(varint_put(at, entry->offset), entry->count);
    *at++ = (char)entry->type;
    at = put_le32(at, entry->change_number);
    if (entry->kind != ENTRY_EDIT) return at;
    *at++ = (char)entry->edit_kind;
    *at++ = (char)entry->conditions;
    return at;
}

static unsigned first_byte(const struct entry *entry) {
    unsigned first = entry->kind == ENTRY_DICTIONARY ? IS_COMPRESSED : entry->kind;
    if (!has_metadata(entry->kind)) return first;
    if (entry->metadata.deadline_ms != STORE_NEVER) first |= HAS_DEADLINE;
    if (entry->metadata.grace_ms) first |= HAS_GRACE;
    if (entry->metadata.flags) first |= HAS_FLAGS;
    if (entry->stale) first |= IS_STALE;
    if (entry->compressed) first |= IS_COMPRESSED;
    return first;
}

/* `value` is the entry's value, or empty if the caller supplies it afterwards. */
static inline void append(struct buffer *out, const struct entry *entry, struct bytes value) {
    char *start = buffer_reserve(out, MOST_FIELD_BYTES + entry->key.length + value.length);
    if (!start) return;

    unsigned first = first_byte(entry);
    char *at = start;
    *at++ = (char)first;
    *at++ = (char)entry->database;
    if (entry_has_key(entry->kind)) at = varint_put(at, entry->key.length);
    if (has_value(entry->kind)) at = varint_put(at, entry->value.length);
    if (entry->kind == ENTRY_PATCH) at = varint_put(at, entry->offset);
    if (has_cells(entry->kind)) at = put_collection_fields(at, entry);
    if (first & HAS_DEADLINE) at = put_le64(at, (uint64_t)entry->metadata.deadline_ms);
    if (first & HAS_GRACE) at = put_le32(at, entry->metadata.grace_ms);
    if (first & HAS_FLAGS) at = put_le32(at, entry->metadata.flags);
    at = bytes_copy(bytes_copy(at, entry->key), value);
    buffer_commit(out, (size_t)(at - start));
}

void entry_append(struct buffer *out, const struct entry *entry) {
    append(out, entry, has_value(entry->kind) ? entry->value : (struct bytes){0});
}

void entry_append_up_to_value(struct buffer *out, const struct entry *entry) {
    append(out, entry, (struct bytes){0});
}

static bool take_varint(struct bytes *input, size_t most, size_t *number) {
    uint64_t taken = 0;
    if (!varint_take(input, VARINT_32_BYTES, &taken)) return false;
    *number = taken;
    return taken <= most;
}

static bool take_32(struct bytes *input, uint32_t *number) {
    const char *field = bytes_take(input, sizeof *number);
    if (field) *number = get_le32(field);
    return field;
}

static bool take_metadata(struct bytes *input, unsigned first, struct store_metadata *metadata) {
    if (first & HAS_DEADLINE) {
        const char *field = bytes_take(input, sizeof metadata->deadline_ms);
        if (!field) return false;
        metadata->deadline_ms = (int64_t)get_le64(field);
    }
    if ((first & HAS_GRACE) && !take_32(input, &metadata->grace_ms)) return false;
    return !(first & HAS_FLAGS) || take_32(input, &metadata->flags);
}

static bool take_collection_fields(struct bytes *input, struct entry *entry) {
    const char *type = NULL, *edit = NULL;
    if (!take_varint(input, UINT32_MAX, &entry->offset) || !take_varint(input, UINT32_MAX, &entry->count) ||
        !(type = bytes_take(input, 1)) || !take_32(input, &entry->change_number))
        return false;
    entry->type = (uint8_t)*type;
    if (entry->kind != ENTRY_EDIT) return true;
    if (!(edit = bytes_take(input, 2))) return false;
    entry->edit_kind = (uint8_t)edit[0];
    entry->conditions = (uint8_t)edit[1];
    return true;
}

static bool has_sound_cells(const struct entry *entry) {
    if (entry->type < ITEM_HASH || entry->type > ITEM_LIST) return false;
    struct edit edit = entry_edit(entry);
    if (entry->kind == ENTRY_EDIT) return edit_is_sound(&edit);
    return entry->value.length > 0 && entry->offset + entry->value.length <= entry->count &&
           cells_are_sound(entry->type, entry->value);
}

static bool take_dictionary(struct bytes *input, uint8_t number, struct entry *entry) {
    *entry = (struct entry){.kind = ENTRY_DICTIONARY, .database = number, .metadata = STORE_PLAIN};
    return number != NO_DICTIONARY && number < DICTIONARY_NUMBERS &&
           take_varint(input, LONGEST_DICTIONARY_BYTES, &entry->value.length) &&
           (entry->value.data = bytes_take(input, entry->value.length));
}

bool entry_parse(struct bytes *input, struct entry *entry) {
    const char *start = bytes_take(input, 2);
    if (!start) return false;
    unsigned first = (uint8_t)start[0];
    if (UNLIKELY(first == IS_COMPRESSED)) return take_dictionary(input, (uint8_t)start[1], entry);
    enum entry_kind kind = (enum entry_kind)(first & KIND_MASK);
    *entry = (struct entry){.kind = kind,
                            .database = (uint8_t)start[1],
                            .stale = first & IS_STALE,
                            .compressed = first & IS_COMPRESSED,
                            .metadata = STORE_PLAIN};

    unsigned options = has_metadata(kind) ? HAS_DEADLINE | HAS_GRACE | HAS_FLAGS | IS_STALE : 0;
    if (kind == ENTRY_PUT) options |= IS_COMPRESSED;
    if (kind < ENTRY_PUT || (first & ~(KIND_MASK | options))) return false;
    if (kind == ENTRY_CLEAR)
        return entry->database < STORE_DATABASES || entry->database == ENTRY_ALL_DATABASES;
    if (entry->database >= STORE_DATABASES) return false;

    if (!take_varint(input, MAX_KEY_BYTES, &entry->key.length)) return false;
    if (has_value(kind) && !take_varint(input, STORE_MAX_VALUE_BYTES, &entry->value.length)) return false;
    if (kind == ENTRY_PATCH &&
        !take_varint(input, STORE_MAX_VALUE_BYTES - entry->value.length, &entry->offset))
        return false;
    if (has_cells(kind) && !take_collection_fields(input, entry)) return false;
    if (!take_metadata(input, first, &entry->metadata)) return false;
    entry->key.data = bytes_take(input, entry->key.length);
    entry->value.data = bytes_take(input, entry->value.length);
    return entry->key.data && entry->value.data && (!has_cells(kind) || has_sound_cells(entry)) &&
           (!entry->compressed || compressed_header_is_sound(entry->value));
}
