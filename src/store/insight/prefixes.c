#include "store/insight/prefixes.h"

#include <stdlib.h>
#include <xxhash.h>

#include "base/arithmetic.h"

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

/* ---- Counting ---- */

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

/* ---- Choosing the rows ---- */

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
