#include "store/insight/top.h"

#include <stdlib.h>
#include <xxhash.h>

#include "base/arithmetic.h"

/* ---- Frequent hashes ---- */

enum { BUCKET_SLOTS = 8, NO_SLOT = -1 };

struct vote {
    int slot;    /* NO_SLOT if the hash has not won a slot */
    bool is_new; /* the slot has just changed hands, so the user must reset its data */
};

/* Each hash starts at its own slot of the bucket, so that newcomers do not all displace each other. */
static int slot_at(uint64_t hash, unsigned probe) {
    unsigned start = (unsigned)(hash >> 8) % FREQUENT_SLOTS;
    return (int)(start / BUCKET_SLOTS * BUCKET_SLOTS + (start + probe) % BUCKET_SLOTS);
}

static int frequent_find(const struct frequent *frequent, uint64_t hash) {
    for (unsigned probe = 0; probe < BUCKET_SLOTS; probe++) {
        int slot = slot_at(hash, probe);
        if (frequent->hashes[slot] == hash && frequent->votes[slot]) return slot;
    }
    return NO_SLOT;
}

static struct vote frequent_vote(struct frequent *frequent, uint64_t hash) {
    int slot = frequent_find(frequent, hash);
    if (slot != NO_SLOT) {
        if (frequent->votes[slot] < UINT8_MAX) frequent->votes[slot]++;
        return (struct vote){.slot = slot};
    }
    slot = slot_at(hash, 0);
    for (unsigned probe = 1; probe < BUCKET_SLOTS; probe++)
        if (frequent->votes[slot_at(hash, probe)] < frequent->votes[slot]) slot = slot_at(hash, probe);
    if (frequent->votes[slot] > 1) {
        frequent->votes[slot]--;
        return (struct vote){.slot = NO_SLOT};
    }
    frequent->hashes[slot] = hash;
    frequent->votes[slot] = 1;
    return (struct vote){slot, true};
}

/* ---- Hot keys ---- */

enum { PERIOD_MS = 60000 / HOT_PERIODS };

static uint64_t sum_requests(const struct hot_key *key) {
    uint64_t sum = 0;
    for (size_t i = 0; i < HOT_PERIODS; i++) sum += key->requests[i];
    return sum;
}

static void forget_old_periods(struct hot_keys *hot, int64_t now_ms) {
    int64_t passed = time_min(now_ms / PERIOD_MS - hot->period, HOT_PERIODS);
    if (passed <= 0) return;
    hot->period = now_ms / PERIOD_MS;
    for (size_t slot = 0; slot < FREQUENT_SLOTS; slot++) {
        uint8_t *votes = &hot->frequent.votes[slot];
        if (!*votes) continue;
        for (int64_t i = 0; i < passed; i++) hot->keys[slot].requests[(hot->period - i) % HOT_PERIODS] = 0;
        *votes = (uint8_t)(sum_requests(&hot->keys[slot]) ? (*votes + 1) / 2 : 0);
    }
}

void hot_keys_count(struct hot_keys *hot, const struct store_key *key, uint32_t requests, int64_t now_ms) {
    forget_old_periods(hot, now_ms);
    struct vote vote = frequent_vote(&hot->frequent, key->hash);
    if (vote.slot == NO_SLOT) return;
    struct hot_key *entry = &hot->keys[vote.slot];
    if (vote.is_new) {
        struct bytes name = {key->name.data, size_min(key->name.length, TOP_KEY_BYTES)};
        struct bytes start = {name.data, size_min(name.length, HOT_KEY_START_BYTES)};
        *entry = (struct hot_key){.length = (uint32_t)key->name.length, .database = key->database};
        bytes_copy(entry->start, start);
        if (name.length > start.length)
            memcpy(hot->rests[vote.slot], name.data + start.length, name.length - start.length);
    }
    /* Among many keys, some are sampled once or twice by pure chance. Those first samples are not scaled
     * up. */
    entry->requests[hot->period % HOT_PERIODS] += hot->frequent.votes[vote.slot] <= 2 ? 1 : requests;
    entry->last_ms = now_ms;
}

struct key_heat hot_keys_heat(struct hot_keys *hot, uint64_t hash, int64_t now_ms) {
    forget_old_periods(hot, now_ms);
    int slot = frequent_find(&hot->frequent, hash);
    if (slot == NO_SLOT) return (struct key_heat){0};
    return (struct key_heat){sum_requests(&hot->keys[slot]), hot->keys[slot].last_ms};
}

void hot_keys_list(struct hot_keys *hot, int64_t now_ms, struct top_keys *top) {
    forget_old_periods(hot, now_ms);
    for (size_t slot = 0; slot < FREQUENT_SLOTS; slot++) {
        const struct hot_key *key = &hot->keys[slot];
        struct top_key *row = hot->frequent.votes[slot] ? top_keys_insert(top, sum_requests(key)) : NULL;
        if (!row) continue;
        row->length = key->length;
        row->database = key->database;
        memcpy(row->name, key->start, sizeof key->start);
        memcpy(row->name + sizeof key->start, hot->rests[slot], sizeof hot->rests[slot]);
    }
}

/* ---- Large items ---- */

/* From EXACT_BYTES on, a size keeps only its exponent and top bits, like a float. So it fits in SIZE_BITS,
 * and a growing item seldom rewrites its slot. */
enum { SIZE_BITS = 24, SIZE_MASK = (1 << SIZE_BITS) - 1, EXACT_BYTES = 1 << 13, TOP_BITS = 6 };

static uint64_t rounded(size_t bytes) {
    if (bytes < EXACT_BYTES) return bytes;
    unsigned power = floor_log2(bytes);
    return EXACT_BYTES + (power << TOP_BITS) + (bytes >> (power - TOP_BITS));
}

static uint64_t slot_value(const struct large_items *large, size_t slot) {
    return atomic_load_explicit(&large->slots[slot], memory_order_relaxed);
}

/* The position's own slot, or else the one of its bucket that has the smallest item. */
static size_t choose_slot(const struct large_items *large, uint64_t position) {
    size_t first = position * LARGE_BUCKET_SLOTS % LARGE_ITEM_SLOTS, smallest = first;
    for (size_t slot = first; slot < first + LARGE_BUCKET_SLOTS; slot++) {
        uint64_t value = slot_value(large, slot);
        if (value >> SIZE_BITS == position) return slot;
        if ((value & SIZE_MASK) < (slot_value(large, smallest) & SIZE_MASK)) smallest = slot;
    }
    return smallest;
}

bool large_items_note(struct large_items *large, uint64_t position, size_t bytes) {
    size_t slot = choose_slot(large, position);
    uint64_t old = slot_value(large, slot), size = rounded(bytes);
    if (old >> SIZE_BITS == position ? size == (old & SIZE_MASK) : size <= (old & SIZE_MASK)) return false;
    atomic_store_explicit(&large->slots[slot], size ? position << SIZE_BITS | size : 0, memory_order_relaxed);
    size_t before = large->least_bytes, least = EXACT_BYTES;
    if (size >= before && (old & SIZE_MASK) >= before && before > 0) return false;
    for (slot = 0; slot < LARGE_ITEM_SLOTS && least > 1; slot++)
        least = size_min(least, (slot_value(large, slot) & SIZE_MASK) + 1);
    if (least != before) large->least_bytes = least;
    return least != before;
}

bool large_items_position(const struct large_items *large, size_t slot, uint64_t *position) {
    uint64_t value = slot_value(large, slot);
    *position = value >> SIZE_BITS;
    return value != 0;
}

bool large_items_have(const struct large_items *large, uint64_t position) {
    uint64_t found = 0;
    return large_items_position(large, choose_slot(large, position), &found) && found == position;
}

void large_items_copy(struct large_items *to, const struct large_items *from) {
    to->least_bytes = from->least_bytes;
    for (size_t slot = 0; slot < LARGE_ITEM_SLOTS; slot++)
        atomic_store_explicit(&to->slots[slot], slot_value(from, slot), memory_order_relaxed);
}

/* ---- Prefixes: counting ---- */

enum {
    MOST_PARTS = 8,
    SHORTEST_WORD = 3,
    /* A prefix that is followed by more different words or numbers than this is taken to be followed by
     * identifiers, not by kinds of keys. */
    MOST_WORDS = 32,
    MOST_NUMBERS = 3,
};

/* An identifier still gets its own row if it has this share of its parent prefix. */
static const double OUTSTANDING_WORD = 0.025, OUTSTANDING_NUMBER = 0.25;
/* What a child counted before it won its slot stays with the parent. So small a remainder gets no row. */
static const double NEGLIGIBLE_SHARE = 0.01;

static bool is_separator(char byte) {
    return byte == ':' || byte == '_' || byte == '/' || byte == '.' || byte == '-' || byte == '|' ||
           byte == '#' || byte == '=';
}

static bool is_digit(char byte) {
    return byte >= '0' && byte <= '9';
}

/* Where the next longer prefix ends, or 0: after the next separators, or before the number in "user42". */
static size_t next_cut(struct bytes key, size_t start) {
    size_t end = size_min(key.length, PREFIX_MOST_BYTES), at = start;
    while (at < end && !is_separator(key.data[at])) at++;
    if (at < end) {
        while (at < end && is_separator(key.data[at])) at++;
        return at < key.length ? at : 0;
    }
    for (at = start; at < end && !is_digit(key.data[at]);) at++;
    for (size_t rest = at; rest < end; rest++)
        if (!is_digit(key.data[rest])) return 0;
    return at < end && at - start >= SHORTEST_WORD ? at : 0;
}

void prefixes_count(struct prefixes *prefixes, const struct store_key *key,
                    const struct prefix_counts *counts) {
    uint64_t parent = key->database;
    for (size_t part = 0, start = 0, end = 0; part <= MOST_PARTS; part++) {
        uint64_t hash = XXH3_64bits_withSeed(key->name.data + start, end - start, parent + 1);
        struct vote vote = frequent_vote(&prefixes->frequent, hash);
        if (vote.slot == NO_SLOT) return;
        struct prefix *prefix = &prefixes->each[vote.slot];
        if (vote.is_new) {
            *prefix = (struct prefix){.parent = parent,
                                      .first_key = (uint32_t)key->hash,
                                      .database = key->database,
                                      .length = (uint8_t)end};
            bytes_copy(prefix->name, (struct bytes){key->name.data, end});
        }
        prefix->has_several_keys |= prefix->first_key != (uint32_t)key->hash;
        for (size_t i = 0; i < PREFIX_MEASURES; i++) prefix->counts.of[i] += counts->of[i];
        parent = hash;
        start = end;
        if (!(end = next_cut(key->name, start))) return;
    }
}

/* ---- Prefixes: choosing the rows ---- */

struct node {
    int parent;
    unsigned children;
    bool is_chosen;
    unsigned chosen_children;
    struct prefix_counts own; /* without those of the chosen children */
};

struct tree {
    const struct prefixes *prefixes;
    struct prefix_counts total;
    struct node nodes[FREQUENT_SLOTS];
};

/* The largest share that `part` has of the items, the bytes, the reads or the evictions. */
static double share_of(const struct prefix_counts *part, const struct prefix_counts *whole) {
    double share = (part->of[PREFIX_HITS] + part->of[PREFIX_MISSES]) /
                   double_max(whole->of[PREFIX_HITS] + whole->of[PREFIX_MISSES], 1);
    share = double_max(share, part->of[PREFIX_ITEMS] / double_max(whole->of[PREFIX_ITEMS], 1));
    share = double_max(share, part->of[PREFIX_BYTES] / double_max(whole->of[PREFIX_BYTES], 1));
    return double_max(share, part->of[PREFIX_EVICTIONS] / double_max(whole->of[PREFIX_EVICTIONS], 1));
}

static void add_counts(struct prefix_counts *to, const struct prefix_counts *counts, double factor) {
    for (size_t i = 0; i < PREFIX_MEASURES; i++) to->of[i] += factor * counts->of[i];
}

/* Whether the prefix names a kind of key, such as "user:", rather than one object, such as "user:42:". */
static bool names_a_kind(const struct tree *tree, const struct prefix *prefix, int parent_slot) {
    const struct prefix *parent = &tree->prefixes->each[parent_slot];
    bool is_number = is_digit(prefix->name[parent->length]);
    if (tree->nodes[parent_slot].children <= (is_number ? MOST_NUMBERS : MOST_WORDS))
        return prefix->has_several_keys || parent->length == 0;
    double least = is_number ? OUTSTANDING_NUMBER : parent->length ? OUTSTANDING_WORD : OUTSTANDING_WORD / 10;
    return prefix->has_several_keys && share_of(&prefix->counts, &parent->counts) >= least;
}

static void set_chosen(struct tree *tree, int slot, bool is_chosen) {
    struct node *node = &tree->nodes[slot], *parent = &tree->nodes[node->parent];
    node->is_chosen = is_chosen;
    parent->chosen_children += is_chosen ? 1 : -1U;
    add_counts(&parent->own, &tree->prefixes->each[slot].counts, is_chosen ? -1 : 1);
}

static void choose_kinds(struct tree *tree) {
    const struct prefixes *prefixes = tree->prefixes;
    for (int slot = 0; slot < FREQUENT_SLOTS; slot++) {
        const struct prefix *prefix = &prefixes->each[slot];
        struct node *node = &tree->nodes[slot];
        bool is_used = prefixes->frequent.votes[slot];
        node->parent =
            is_used && prefix->length ? frequent_find(&prefixes->frequent, prefix->parent) : NO_SLOT;
        node->is_chosen = is_used && prefix->length == 0;
        node->own = prefix->counts;
        if (node->parent != NO_SLOT) tree->nodes[node->parent].children++;
        if (node->is_chosen) add_counts(&tree->total, &prefix->counts, 1);
    }
    for (size_t part = 0; part < MOST_PARTS; part++) {
        for (int slot = 0; slot < FREQUENT_SLOTS; slot++) {
            const struct node *node = &tree->nodes[slot];
            if (!node->is_chosen && node->parent != NO_SLOT && tree->nodes[node->parent].is_chosen &&
                names_a_kind(tree, &prefixes->each[slot], node->parent))
                set_chosen(tree, slot, true);
        }
    }
}

static bool has_row(const struct tree *tree, int slot) {
    const struct node *node = &tree->nodes[slot];
    return node->is_chosen && share_of(&node->own, &tree->prefixes->each[slot].counts) > NEGLIGIBLE_SHARE;
}

/* If there are too many rows, folds the smallest chosen prefix without chosen children into its parent. */
static bool fold_one(struct tree *tree, size_t wanted) {
    int least = NO_SLOT;
    double least_share = 0;
    size_t rows = 0;
    for (int slot = 0; slot < FREQUENT_SLOTS; slot++) {
        const struct node *node = &tree->nodes[slot];
        rows += has_row(tree, slot);
        if (!node->is_chosen || node->chosen_children || node->parent == NO_SLOT) continue;
        double share = share_of(&node->own, &tree->total);
        if (least == NO_SLOT || share < least_share) least = slot, least_share = share;
    }
    if (rows <= wanted || least == NO_SLOT) return false;
    set_chosen(tree, least, false);
    return true;
}

static int by_falling_bytes(const void *one, const void *other) {
    const struct prefix *a = one, *b = other;
    double more = b->counts.of[PREFIX_BYTES] - a->counts.of[PREFIX_BYTES];
    return more != 0 ? (more > 0) - (more < 0)
                     : bytes_compare((struct bytes){a->name, a->length}, (struct bytes){b->name, b->length});
}

void prefixes_list(const struct prefixes *prefixes, size_t wanted, struct top_prefixes *top) {
    struct tree tree = {.prefixes = prefixes};
    choose_kinds(&tree);
    while (fold_one(&tree, wanted)) continue;
    top->count = 0;
    for (int slot = 0; slot < FREQUENT_SLOTS && top->count < TOP_MOST_ROWS; slot++) {
        if (!has_row(&tree, slot)) continue;
        struct prefix *row = &top->rows[top->count++];
        *row = prefixes->each[slot];
        for (size_t i = 0; i < PREFIX_MEASURES; i++)
            row->counts.of[i] = double_max(tree.nodes[slot].own.of[i], 0);
    }
    qsort(top->rows, top->count, sizeof top->rows[0], by_falling_bytes);
    top->count = size_min(top->count, wanted);
}
