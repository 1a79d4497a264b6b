/* An item as it lies in a segment, unaligned:
 *
 *   | state 1 | fields 1 | key length 1 | value length 2 | optional fields | key | value |
 *
 * `fields` has a bit for each optional field that is there. A large value lies in a blob, and the record
 * then holds a struct outside_value in its place. The value's length takes 13 bits, and the other three
 * are its enum value_kind.
 *
 * The space between records is a gap, whose first byte has STATE_GAP set:
 *
 *   | GAP + length, 1 to 127 |      or      | GAP + 0 | length 4 |
 */
#pragma once

#include "base/arithmetic.h"
#include "base/compiler.h"
#include "store/compression/value.h"
#include "store/eviction/policy.h"
#include "store/item.h"
#include "store/memory/blob.h"

_Static_assert(__BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__, "short fields are the first bytes of integers");

enum {
    STATE_POLICY = (1 << POLICY_STATE_BITS) - 1,
    STATE_WAS_READ = 0x20,
    STATE_STALE = 0x40,
    STATE_GAP = 0x80,
};

enum record_field {
    FIELD_DEADLINE = 0x01, /* 5 bytes: the first 34 years of the clock */
    FIELD_FAR = 0x02,      /* 3: the rest of the deadline */
    FIELD_LONG_KEY = 0x04, /* 2: the rest of the key's length */
    FIELD_DATABASE = 0x08, /* 1 */
    FIELD_GRACE = 0x10,    /* 4 */
    FIELD_FLAGS = 0x20,    /* 4 */
    FIELD_VERSION = 0x40,  /* 8 */
    FIELD_STAMP = 0x80,    /* 8: when it last went to the tail of a queue */
};

enum { RECORD_HEADER_BYTES = 5, RECORD_VALUE_IS_OUTSIDE = 0x1FFF, RECORD_MAX_INSIDE_VALUE_BYTES = 4 << 10 };

enum { RECORD_KIND_SHIFT = 13 };

/* The first five kinds are those of enum item_type: a raw string, or a packed collection of one of the four
 * types. */
enum value_kind { KIND_STRING = ITEM_STRING, KIND_LARGE_COLLECTION = ITEM_TYPE_COUNT, KIND_COMPRESSED };

/* What the record of a large collection holds in place of a value. The record owns the trees. */
struct large_value {
    uint32_t weight;
    uint32_t change_number, count, cell_bytes;
    uint64_t type : 8;
    uint64_t tree_bytes : 56;
    struct node *roots[2];
};

static inline struct large_value large_value_in(struct bytes value) {
    struct large_value large;
    memcpy(&large, value.data, sizeof large);
    return large;
}

/* What a record holds in place of a value that lies in a blob. It repeats the length and the weight, because
 * reading them from the blob would cost a cache miss. */
struct outside_value {
    uint64_t address : 48;
    uint64_t offset : 16; /* of the value in its data */
    uint32_t length, weight;
};

static inline struct outside_value outside_value_in(struct blob *blob, size_t weight, struct bytes value) {
    return (struct outside_value){(uintptr_t)blob & 0xFFFFFFFFFFFF, (uint16_t)(value.data - blob->data),
                                  (uint32_t)value.length, (uint32_t)weight};
}

static inline struct blob *outside_blob(struct outside_value outside) {
    return (struct blob *)(uintptr_t)outside.address;
}

/* A decoded record, or one that is about to be encoded. */
struct record {
    struct bytes key, value;
    struct store_metadata metadata;
    uint64_t version;
    int64_t stamp;      /* 0: none */
    struct blob *blob;  /* holds the value, if it is set */
    size_t blob_weight; /* 0: the value lies inside */
    uint8_t state, database, kind;
};

static inline bool record_has_field(const uint8_t *at, enum record_field field) {
    return at[1] & field;
}

/* Whether the record has exactly these optional fields. */
static inline bool record_has_only_fields(const uint8_t *at, unsigned fields) {
    return at[1] == fields;
}

static inline uint8_t record_policy_state(const uint8_t *at) {
    return at[0] & STATE_POLICY;
}

static inline void record_set_policy_state(uint8_t *at, uint8_t policy_state) {
    at[0] = (uint8_t)((at[0] & ~STATE_POLICY) | policy_state);
}

/* For a record that has a new value: it is no longer stale, and has not been read. */
static inline void record_reset_state(uint8_t *at, uint8_t policy_state) {
    at[0] = policy_state;
}

/* It writes only if something changes, so that a hot item's cache line stays shared between cores. */
static inline void record_note_use(uint8_t *at, uint8_t policy_state, bool is_read) {
    uint8_t state = (uint8_t)((at[0] & ~STATE_POLICY) | (is_read ? STATE_WAS_READ : 0) | policy_state);
    if (state != at[0]) at[0] = state;
}

static inline bool record_was_read(const uint8_t *at) {
    return at[0] & STATE_WAS_READ;
}

static inline void record_mark_stale(uint8_t *at) {
    at[0] |= STATE_STALE;
}

/* The size of these fields together. Fields lie in the order of their bits, so the size of all lower ones is
 * a field's offset. */
static inline size_t record_fields_bytes(unsigned fields) {
    static const uint8_t low[16] = {0, 5, 3, 8, 2, 7, 5, 10, 1, 6, 4, 9, 3, 8, 6, 11};
    static const uint8_t high[16] = {0, 4, 4, 8, 8, 12, 12, 16, 8, 12, 12, 16, 16, 20, 20, 24};
    if (LIKELY(fields <= FIELD_DEADLINE)) return (size_t)fields * 5;
    return (size_t)low[fields & 15] + high[fields >> 4];
}

static inline size_t record_field_offset(const uint8_t *at, enum record_field field) {
    return RECORD_HEADER_BYTES + record_fields_bytes(at[1] & (field - 1));
}

/* 0 if the record lacks the field. The first comparison is redundant, but it lets the compiler drop the whole
 * function where the record is known to have only low fields. */
static inline uint64_t record_field(const uint8_t *at, enum record_field field) {
    uint64_t value = 0;
    if (UNLIKELY(at[1] >= field && at[1] & field))
        memcpy(&value, at + record_field_offset(at, field), record_fields_bytes(field));
    return value;
}

/* Does nothing if the record lacks it. */
static inline void record_set_field(uint8_t *at, enum record_field field, uint64_t value) {
    if (at[1] & field) memcpy(at + record_field_offset(at, field), &value, record_fields_bytes(field));
}

static inline struct bytes record_key(const uint8_t *at) {
    return (struct bytes){(const char *)at + RECORD_HEADER_BYTES + record_fields_bytes(at[1]),
                          at[2] | record_field(at, FIELD_LONG_KEY) << 8};
}

static inline size_t record_length_and_kind(const uint8_t *at) {
    uint16_t both = 0;
    memcpy(&both, at + 3, sizeof both);
    return both;
}

static inline size_t record_value_length_field(const uint8_t *at) {
    return record_length_and_kind(at) & RECORD_VALUE_IS_OUTSIDE;
}

static inline enum value_kind record_kind(const uint8_t *at) {
    return (enum value_kind)(record_length_and_kind(at) >> RECORD_KIND_SHIFT);
}

/* Whether it is a string that lies inside, as most are. */
static inline bool record_is_plain(const uint8_t *at) {
    return LIKELY(record_length_and_kind(at) < RECORD_VALUE_IS_OUTSIDE);
}

static inline bool record_is_compressed(const uint8_t *at) {
    return UNLIKELY(record_kind(at) == KIND_COMPRESSED);
}

static inline bool record_is_string(const uint8_t *at) {
    return LIKELY(record_kind(at) == KIND_STRING) || record_is_compressed(at);
}

static inline void record_set_length_and_kind(uint8_t *at, size_t length_field, unsigned kind) {
    at[3] = (uint8_t)length_field;
    at[4] = (uint8_t)((length_field | kind << RECORD_KIND_SHIFT) >> 8);
}

static inline size_t record_value_offset(const uint8_t *at) {
    return RECORD_HEADER_BYTES + record_fields_bytes(at[1]) + record_key(at).length;
}

static inline bool record_is_outside(const uint8_t *at) {
    return !record_is_plain(at) && record_value_length_field(at) == RECORD_VALUE_IS_OUTSIDE;
}

/* Only for a record that has one. */
static inline struct outside_value record_outside_value(const uint8_t *at) {
    struct outside_value outside;
    struct bytes key = record_key(at);
    memcpy(&outside, key.data + key.length, sizeof outside);
    return outside;
}

static inline void record_set_outside_value(uint8_t *at, struct outside_value outside) {
    struct bytes key = record_key(at);
    memcpy((char *)key.data + key.length, &outside, sizeof outside);
}

/* NULL and 0 if the value lies inside. */
static inline struct blob *record_blob(const uint8_t *at) {
    return UNLIKELY(record_is_outside(at)) ? outside_blob(record_outside_value(at)) : NULL;
}

static inline size_t record_blob_weight(const uint8_t *at) {
    return UNLIKELY(record_is_outside(at)) ? record_outside_value(at).weight : 0;
}

static inline struct bytes record_value(const uint8_t *at) {
    if (UNLIKELY(record_is_outside(at))) {
        struct outside_value outside = record_outside_value(at);
        return (struct bytes){outside_blob(outside)->data + outside.offset, outside.length};
    }
    struct bytes key = record_key(at);
    return (struct bytes){key.data + key.length, record_value_length_field(at)};
}

static inline size_t record_bytes(const uint8_t *at) {
    if (LIKELY(at[1] <= FIELD_DEADLINE && !record_is_outside(at)))
        return RECORD_HEADER_BYTES + record_fields_bytes(at[1]) + at[2] + record_value_length_field(at);
    size_t value_bytes = record_is_outside(at) ? sizeof(struct outside_value) : record_value_length_field(at);
    return record_value_offset(at) + value_bytes;
}

static inline bool record_has_trees(const uint8_t *at) {
    return UNLIKELY(record_kind(at) == KIND_LARGE_COLLECTION);
}

static inline enum item_type record_type(const uint8_t *at) {
    if (record_is_compressed(at)) return ITEM_STRING;
    return record_has_trees(at) ? (enum item_type)large_value_in(record_value(at)).type
                                : (enum item_type)record_kind(at);
}

static inline size_t record_tree_weight(const uint8_t *at) {
    return record_has_trees(at) ? large_value_in(record_value(at)).weight : 0;
}

/* Of its blob or its trees; 0 if it has neither. */
static inline size_t record_outside_weight(const uint8_t *at) {
    return record_is_plain(at) ? 0 : record_blob_weight(at) + record_tree_weight(at);
}

/* The item's weight: its record, and its blob or its trees. */
static inline size_t record_weight(const uint8_t *at) {
    return record_bytes(at) + record_outside_weight(at);
}

static inline size_t record_version_bytes(const uint8_t *at) {
    return UNLIKELY(record_has_field(at, FIELD_VERSION)) ? record_fields_bytes(FIELD_VERSION) : 0;
}

/* The weight that an item is charged for. A version is left out: it comes and goes with reads. */
static inline size_t record_unversioned_weight(const uint8_t *at) {
    return record_weight(at) - record_version_bytes(at);
}

static inline unsigned record_database(const uint8_t *at) {
    return (unsigned)record_field(at, FIELD_DATABASE);
}

static inline int64_t record_deadline_ms(const uint8_t *at) {
    if (!(at[1] & FIELD_DEADLINE)) return STORE_NEVER;
    /* One 8-byte load, which includes the last three bytes of the header. Putting five bytes together in
     * memory would stall the processor. */
    uint64_t word = 0;
    memcpy(&word, at + RECORD_HEADER_BYTES - 3, sizeof word);
    return (int64_t)(word >> 24 | record_field(at, FIELD_FAR) << 40);
}

static inline struct store_metadata record_metadata(const uint8_t *at) {
    return (struct store_metadata){record_deadline_ms(at), (uint32_t)record_field(at, FIELD_GRACE),
                                   (uint32_t)record_field(at, FIELD_FLAGS)};
}

/* From this moment on nobody can see the item. */
static inline int64_t metadata_gone_ms(struct store_metadata metadata) {
    return time_add(metadata.deadline_ms, metadata.grace_ms);
}

static inline int64_t record_gone_ms(const uint8_t *at) {
    return UNLIKELY(at[1] & FIELD_GRACE) ? metadata_gone_ms(record_metadata(at)) : record_deadline_ms(at);
}

static inline bool record_is_gap(const uint8_t *at) {
    return at[0] & STATE_GAP;
}

static inline size_t gap_bytes(const uint8_t *at) {
    uint32_t length = at[0] & (STATE_GAP - 1);
    if (length == 0) memcpy(&length, at + 1, sizeof length);
    return length;
}

static inline void gap_write(uint8_t *at, size_t bytes) {
    uint32_t length = (uint32_t)bytes;
    if (length == 0) return;
    at[0] = (uint8_t)(length < STATE_GAP ? STATE_GAP | length : STATE_GAP);
    if (length >= STATE_GAP) memcpy(at + 1, &length, sizeof length);
}

static inline struct record record_decode(const uint8_t *at) {
    return (struct record){
        .key = record_key(at),
        .value = record_value(at),
        .metadata = record_metadata(at),
        .version = record_field(at, FIELD_VERSION),
        .stamp = (int64_t)record_field(at, FIELD_STAMP),
        .blob = record_blob(at),
        .blob_weight = record_blob_weight(at),
        .state = at[0],
        .database = (uint8_t)record_database(at),
        .kind = (uint8_t)record_kind(at),
    };
}

enum { INDEX_BYTES_PER_ITEM = 8 };

static inline void record_view_fields(const uint8_t *at, struct store_item *item) {
    *item = (struct store_item){
        .key = record_key(at),
        .value = record_value(at),
        .blob = record_blob(at),
        .metadata = record_metadata(at),
        .version = record_field(at, FIELD_VERSION),
        .footprint = record_weight(at) + INDEX_BYTES_PER_ITEM,
        .database = (uint8_t)record_database(at),
        .stale = at[0] & STATE_STALE,
        .was_read = at[0] & STATE_WAS_READ,
        .record = at,
        .type = ITEM_STRING, /* if a field were left out, GCC would first zero the whole struct */
    };
}

static inline void record_view(const uint8_t *at, struct store_item *item) {
    /* Both branches do the same. In the first, the compiler knows that the rarer fields are missing, and
     * emits much less code. */
    if (LIKELY(at[1] <= FIELD_DEADLINE && record_is_plain(at))) {
        record_view_fields(at, item);
        return;
    }
    record_view_fields(at, item);
    if (LIKELY(record_kind(at) == KIND_STRING)) return;
    if (record_has_trees(at))
        item->footprint += large_value_in(item->value).tree_bytes - record_tree_weight(at);
    item->type = record_type(at);
    item->value =
        record_is_compressed(at) ? (struct bytes){NULL, compressed_raw_length(item->value)} : bytes_of("");
    item->blob = NULL;
}

static inline unsigned record_needed_fields(const struct record *record) {
    unsigned fields = 0;
    if (record->metadata.deadline_ms != STORE_NEVER) {
        fields |= FIELD_DEADLINE;
        if ((uint64_t)record->metadata.deadline_ms >> 40) fields |= FIELD_FAR;
        if (record->metadata.grace_ms) fields |= FIELD_GRACE;
    }
    if (record->key.length > UINT8_MAX) fields |= FIELD_LONG_KEY;
    if (record->database) fields |= FIELD_DATABASE;
    if (record->metadata.flags) fields |= FIELD_FLAGS;
    if (record->version) fields |= FIELD_VERSION;
    if (record->stamp) fields |= FIELD_STAMP;
    return fields;
}

static inline size_t record_needed_bytes(const struct record *record) {
    size_t value_bytes = record->blob_weight ? sizeof(struct outside_value) : record->value.length;
    return RECORD_HEADER_BYTES + record_fields_bytes(record_needed_fields(record)) + record->key.length +
           value_bytes;
}

static inline size_t record_needed_outside_weight(const struct record *record) {
    bool has_trees = UNLIKELY(record->kind == KIND_LARGE_COLLECTION);
    return has_trees ? large_value_in(record->value).weight : record->blob_weight;
}

/* Neither the key nor the value may lie where it is written. A value in a blob is not copied. */
static inline void record_encode(uint8_t *at, const struct record *record) {
    unsigned fields = record_needed_fields(record);
    char *key = (char *)at + RECORD_HEADER_BYTES + record_fields_bytes(fields);
    size_t length_field = record->value.length;
    if (UNLIKELY(record->blob_weight)) {
        struct outside_value outside = outside_value_in(record->blob, record->blob_weight, record->value);
        memcpy(key + record->key.length, &outside, sizeof outside);
        length_field = RECORD_VALUE_IS_OUTSIDE;
    } else {
        bytes_copy(key + record->key.length, record->value);
    }
    bytes_copy(key, record->key);
    at[0] = record->state;
    at[1] = (uint8_t)fields;
    at[2] = (uint8_t)record->key.length;
    record_set_length_and_kind(at, length_field, record->kind);
    record_set_field(at, FIELD_DEADLINE, (uint64_t)record->metadata.deadline_ms);
    if (LIKELY(fields <= FIELD_DEADLINE)) return;
    record_set_field(at, FIELD_FAR, (uint64_t)record->metadata.deadline_ms >> 40);
    record_set_field(at, FIELD_LONG_KEY, record->key.length >> 8);
    record_set_field(at, FIELD_DATABASE, record->database);
    record_set_field(at, FIELD_GRACE, record->metadata.grace_ms);
    record_set_field(at, FIELD_FLAGS, record->metadata.flags);
    record_set_field(at, FIELD_VERSION, record->version);
    record_set_field(at, FIELD_STAMP, (uint64_t)record->stamp);
}
