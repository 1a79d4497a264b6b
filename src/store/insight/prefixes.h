/* Counts by key prefix. The key "user:42:cart" counts for "", "user:" and "user:42:", and only the prefixes
 * that come up often keep a slot. The prefixes form a tree. Which of them name a kind of key, and so deserve
 * a row, is decided when the rows are asked for. All zeros is empty. */
#pragma once

#include "store/insight/frequent.h"
#include "store/insight/top_keys.h"

enum { PREFIX_MOST_BYTES = 96 };

enum prefix_measure {
    PREFIX_ITEMS,
    PREFIX_BYTES,
    PREFIX_HITS,
    PREFIX_MISSES,
    PREFIX_EVICTIONS,
    PREFIX_WITHOUT_DEADLINE, /* items */
    PREFIX_MEASURES,
};

struct prefix_counts {
    double of[PREFIX_MEASURES];
};

struct prefix {
    struct prefix_counts counts;
    uint64_t parent;    /* the hash of the next shorter prefix; unused in the empty prefix */
    uint32_t first_key; /* the low bits of the hash of the first key counted */
    bool has_several_keys;
    uint8_t database, length;
    char name[PREFIX_MOST_BYTES];
};

struct prefixes {
    struct frequent frequent;
    struct prefix each[FREQUENT_SLOTS];
};

/* The rows, with the most bytes first. A key counts only in the row of its longest listed prefix. */
struct top_prefixes {
    size_t count;
    struct prefix rows[TOP_MOST_ROWS];
};

void prefixes_count(struct prefixes *prefixes, const struct store_key *key,
                    const struct prefix_counts *counts);

/* At most `wanted` rows. If more databases than that are in use, the smallest are left out. */
void prefixes_list(const struct prefixes *prefixes, size_t wanted, struct top_prefixes *top);
