/* One hash table of the index: a few pages, with open addressing, for all the hashes that share a prefix. It
 * maps hashes to the locations of records. It never sees a key, so a search yields candidates, and the caller
 * compares their keys.
 *
 * A key's home group comes from low bits of its hash, so keys that arrive in scan order still spread over the
 * whole table. Its tag is the byte after the prefix, so a scan can pick out a range of positions by the tags
 * alone. */
#pragma once

#if defined(__SSE2__)
#include <emmintrin.h>
#elif defined(__aarch64__)
#include <arm_neon.h>
#endif

#include "store/index/hash.h"

/* ---- Groups ---- */

enum { GROUP_LANES = 12, GROUP_OVERFLOW_COUNTS = 4, GROUP_ALL_LANES = (1 << GROUP_LANES) - 1 };

/* A group is one cache line, with 12 lanes for keys:
 *
 *   | 12 tags | 4 overflow counts | 12 locations, 4 bytes each |
 *
 * A search compares all 12 tags at once. The tag 0 marks a free lane. A key that finds a group full goes on
 * to the next, and adds one to an overflow count of each group that it passes. So a search can stop at a
 * count of 0, and a removal needs no tombstone. The hash picks one of four counts, which lets most searches
 * stop at the first group. */
struct group {
    uint8_t tags[GROUP_LANES];
    uint8_t overflows[GROUP_OVERFLOW_COUNTS];
    uint32_t locations[GROUP_LANES];
};

typedef uint8_t group_vector __attribute__((vector_size(16)));

static inline group_vector group_tags(const struct group *group) {
    group_vector tags;
    memcpy(&tags, group, sizeof tags);
    return tags;
}

/* One bit for each lane in which a comparison came out true. */
static inline unsigned group_lanes_portable(group_vector truths) {
    uint64_t words[2];
    memcpy(words, &truths, sizeof words);
    const uint64_t low_bits = 0x0101010101010101, gather = 0x0102040810204080;
    return (unsigned)((words[0] & low_bits) * gather >> 56 | (words[1] & low_bits) * gather >> 56 << 8) &
           GROUP_ALL_LANES;
}

static inline unsigned group_lanes(group_vector truths) {
#if defined(__SSE2__)
    return (unsigned)_mm_movemask_epi8((__m128i)truths) & GROUP_ALL_LANES;
#elif defined(__aarch64__)
    static const uint8_t lane_bits[16] = {1, 2, 4, 8, 16, 32, 64, 128, 1, 2, 4, 8};
    uint8x16_t bits = vandq_u8((uint8x16_t)truths, vld1q_u8(lane_bits));
    return vaddv_u8(vget_low_u8(bits)) | (unsigned)vaddv_u8(vget_high_u8(bits)) << 8;
#else
    return group_lanes_portable(truths);
#endif
}

static inline unsigned group_match(const struct group *group, uint8_t tag) {
    return group_lanes((group_vector)(group_tags(group) == tag));
}

static inline unsigned group_match_between(const struct group *group, uint8_t first, uint8_t last) {
    return group_lanes((group_vector)(group_tags(group) - first <= (uint8_t)(last - first)));
}

/* ---- Tables ---- */

struct table {
    struct group *groups;
    uint32_t group_count;
    unsigned prefix_bits;
};

static inline uint32_t table_home(struct table table, uint64_t hash) {
    return (uint32_t)((hash & ((1U << HASH_POSITION_SHIFT) - 1)) * table.group_count >> HASH_POSITION_SHIFT);
}

static inline uint32_t table_after(struct table table, uint32_t group) {
    return group + 1 == table.group_count ? 0 : group + 1;
}

static inline uint8_t table_tag(struct table table, uint64_t hash) {
    uint8_t tag = (uint8_t)(hash << table.prefix_bits >> 56);
    return tag ? tag : 1;
}

static inline unsigned table_overflow_lane(uint64_t hash) {
    return (hash >> HASH_LANE_SHIFT) % GROUP_OVERFLOW_COUNTS;
}

/* How many keys a table may hold before searches get long. */
static inline size_t table_capacity(size_t group_count) {
    return group_count * GROUP_LANES * 6 / 7;
}

struct table_search {
    struct table table;
    uint64_t hash;
    uint32_t number, groups_left;
    unsigned lanes;
};

static inline struct table_search table_search(struct table table, uint64_t hash) {
    uint32_t home = table_home(table, hash);
    return (struct table_search){table, hash, home, table.group_count,
                                 group_match(&table.groups[home], table_tag(table, hash))};
}

/* The next slot whose tag matches, or NULL. */
static inline uint32_t *table_next(struct table_search *search) {
    struct table table = search->table;
    while (!search->lanes) {
        if (!table.groups[search->number].overflows[table_overflow_lane(search->hash)] ||
            --search->groups_left == 0)
            return NULL;
        search->number = table_after(table, search->number);
        search->lanes = group_match(&table.groups[search->number], table_tag(table, search->hash));
    }
    int lane = __builtin_ctz(search->lanes);
    search->lanes &= search->lanes - 1;
    return &table.groups[search->number].locations[lane];
}

/* The slot that holds `location` under this hash, or NULL. */
uint32_t *table_slot_of(struct table table, uint64_t hash, uint32_t location);

/* The table must have a free lane. Returns the slot that now holds the location. */
uint32_t *table_insert(struct table table, uint64_t hash, uint32_t location);

void table_remove(struct table table, uint64_t hash, const uint32_t *slot);

/* Lists the locations whose tags lie from `first_tag` to `last_tag`, and returns how many. */
size_t table_list(struct table table, uint8_t first_tag, uint8_t last_tag, uint32_t *locations);
