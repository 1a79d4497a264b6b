/* A doubly linked ring whose links live inside its members. The list itself is a link too. */
#pragma once

#include <stdbool.h>
#include <stddef.h>

struct list {
    struct list *previous, *next;
};

#define CONTAINER_OF(pointer, type, member) ((type *)(void *)((char *)(pointer)-offsetof(type, member)))

/* NOLINTBEGIN(bugprone-macro-parentheses): `link` is a name that is being declared */
/* The body may remove `link`, and no other. */
#define LIST_EACH(link, ring)                                                                                \
    for (struct list *link = (ring)->next, *link##_after = link->next; link != (ring);                       \
         link = link##_after, link##_after = link->next)
/* NOLINTEND(bugprone-macro-parentheses) */

static inline void list_init(struct list *list) {
    list->previous = list->next = list;
}

static inline bool list_is_empty(const struct list *list) {
    return list->next == list;
}

static inline void list_append(struct list *list, struct list *link) {
    *link = (struct list){list->previous, list};
    list->previous->next = link;
    list->previous = link;
}

/* Leaves `link` an empty list, so removing it again does no harm. */
static inline void list_remove(struct list *link) {
    link->previous->next = link->next;
    link->next->previous = link->previous;
    list_init(link);
}
