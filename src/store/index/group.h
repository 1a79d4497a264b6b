/* One cache line of the index:
 *
 *   | 12 tags | 4 overflow counts | 12 places of records, 4 bytes each |
 *
 * A tag is one byte of the key's hash, and 0 marks a free lane. An overflow count says how many keys that
 * belong here or earlier had to go on to a later group, so a search knows when to stop and a removal leaves
 * no tombstone. Keys are split over four counts, which ends most searches at the first group. */
#pragma once

#include <stdbool.h>
#include <stdint.h>
#include <string.h>

#if defined(__SSE2__)
#include <emmintrin.h>
#elif defined(__aarch64__)
#include <arm_neon.h>
#endif

enum { GROUP_LANES = 12, GROUP_OVERFLOW_COUNTS = 4, GROUP_ALL_LANES = (1 << GROUP_LANES) - 1 };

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
