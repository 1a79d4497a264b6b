#include "base/prefix_tree.h"

#include <stdlib.h>

#include "base/arithmetic.h"

static struct prefix_node *create_node(struct prefix_node *parent, const char *text, size_t length) {
    struct prefix_node *node = malloc(sizeof *node + length);
    if (!node) return NULL;
    *node = (struct prefix_node){.parent = parent, .length = length};
    list_init(&node->entries);
    bytes_copy(node->text, (struct bytes){text, length});
    return node;
}

/* The link that points to the child for the next byte of `text`, or the NULL link after the last child. */
static struct prefix_node **place_of_child(struct prefix_node *node, const char *text) {
    struct prefix_node **place = &node->child;
    while (*place && (*place)->text[node->length] != text[node->length]) place = &(*place)->sibling;
    return place;
}

struct prefix_node *prefix_tree_descend(const struct prefix_node *node, struct bytes text) {
    size_t known = node->length;
    struct prefix_node *child = known < text.length ? node->child : NULL;
    while (child && child->text[known] != text.data[known]) child = child->sibling;
    return child && child->length <= text.length &&
                   memcmp(child->text + known, text.data + known, child->length - known) == 0
               ? child
               : NULL;
}

struct prefix_entry *prefix_tree_find(const struct prefix_tree *tree, struct bytes text) {
    const struct prefix_node *node = tree->root;
    while (node && node->length < text.length) node = prefix_tree_descend(node, text);
    if (!node || list_is_empty(&node->entries)) return NULL;
    return CONTAINER_OF(node->entries.next, struct prefix_entry, link);
}

/* Removes this node and then its ancestors, for as long as they neither hold an entry nor join two
 * branches. */
static void prune(struct prefix_tree *tree, struct prefix_node *node) {
    while (node && list_is_empty(&node->entries)) {
        struct prefix_node *parent = node->parent, *heir = node->child;
        if (heir && (heir->sibling || !parent)) return;
        if (heir) heir->parent = parent, heir->sibling = node->sibling;
        *(parent ? place_of_child(parent, node->text) : &tree->root) = heir ? heir : node->sibling;
        free(node);
        node = parent;
    }
}

/* The next node on the way to `text`, which is made if need be. */
static struct prefix_node *grow_towards(struct prefix_node *node, struct bytes text) {
    struct prefix_node **place = place_of_child(node, text.data), *child = *place;
    if (!child) return *place = create_node(node, text.data, text.length);
    size_t shared = node->length, most = size_min(child->length, text.length);
    while (shared < most && child->text[shared] == text.data[shared]) shared++;
    if (shared == child->length) return child;
    struct prefix_node *fork = create_node(node, text.data, shared);
    if (!fork) return NULL;
    fork->child = child;
    fork->sibling = child->sibling;
    child->parent = fork;
    child->sibling = NULL;
    return *place = fork;
}

bool prefix_tree_add(struct prefix_tree *tree, struct bytes text, struct prefix_entry *entry) {
    if (!tree->root && !(tree->root = create_node(NULL, "", 0))) return false;
    struct prefix_node *node = tree->root;
    while (node->length < text.length) {
        struct prefix_node *next = grow_towards(node, text);
        if (!next) {
            prune(tree, node);
            return false;
        }
        node = next;
    }
    entry->node = node;
    list_append(&node->entries, &entry->link);
    return true;
}

void prefix_tree_remove(struct prefix_tree *tree, struct prefix_entry *entry) {
    list_remove(&entry->link);
    prune(tree, entry->node);
}
