/* A radix tree whose entries are embedded in their owners. Finding the entries for a text, or for its
 * prefixes, takes time by the text's length and not by the number of entries. All zeros is an empty tree. */
#pragma once

#include "base/bytes.h"
#include "base/list.h"

struct prefix_node {
    struct prefix_node *parent, *child, *sibling;
    struct list entries;
    size_t length;
    char text[]; /* the whole path from the root, so a node never changes when others come and go */
};

struct prefix_tree {
    struct prefix_node *root;
};

struct prefix_entry {
    struct list link;
    struct prefix_node *node;
};

/* Several entries may have the same text. False when memory is short. */
bool prefix_tree_add(struct prefix_tree *tree, struct bytes text, struct prefix_entry *entry);
void prefix_tree_remove(struct prefix_tree *tree, struct prefix_entry *entry);

/* The oldest entry with just this text, or NULL. */
struct prefix_entry *prefix_tree_find(const struct prefix_tree *tree, struct bytes text);

/* The child of `node` that is a prefix of `text`, or NULL. `node` must be such a prefix itself. */
struct prefix_node *prefix_tree_descend(const struct prefix_node *node, struct bytes text);
