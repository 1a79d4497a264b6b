/* The hash of a key. Its secret is random for each process, so nobody can choose keys that collide.
 *
 *   63                                 24 23            6 5            4 3        0
 *   | position: shard, table, tag, rest | home in a table | overflow lane | database |
 *
 * The top 40 bits are the key's position. A scan visits keys in the order of their positions, which no
 * resizing changes. */
#pragma once

#include <xxhash.h>

#include "base/arithmetic.h"
#include "base/bytes.h"

enum { HASH_DATABASE_MASK = 15, HASH_LANE_SHIFT = 4, HASH_POSITION_SHIFT = 24 };

struct hasher {
    uint8_t secret[XXH3_SECRET_SIZE_MIN];
};

static inline uint64_t hash_key(const struct hasher *hasher, unsigned database, struct bytes name) {
    uint64_t hash = XXH3_64bits_withSecret(name.data, name.length, hasher->secret, sizeof hasher->secret);
    return ((hash ^ database * GOLDEN_RATIO) & ~(uint64_t)HASH_DATABASE_MASK) | database;
}

static inline unsigned hash_database(uint64_t hash) {
    return hash & HASH_DATABASE_MASK;
}
