#include "pubsub/tracking_table.h"

#include <criterion/criterion.h>

enum { KEYS = 1000 };

Test(tracking_table, keys_come_due_in_order_after_changes_and_removals) {
    struct tracking_table *table = tracking_table_create(256);
    size_t empty_bytes = table->bytes;
    int64_t earliest[KEYS];
    for (int i = 0; i < KEYS; i++) {
        struct bytes name = {(const char *)&i, sizeof i};
        int64_t first = i * 7919 % 1009, second = i * 104729 % 1013;
        earliest[i] = first < second ? first : second;
        struct tracked_key *key = tracking_table_touch(table, STORE_ALL_DATABASES, name, first);
        cr_assert_eq(tracking_table_touch(table, STORE_ALL_DATABASES, name, second), key);
    }
    for (int i = 0; i < KEYS; i += 2)
        tracking_table_remove(table, tracking_table_find(table, STORE_ALL_DATABASES,
                                                         (struct bytes){(const char *)&i, sizeof i}));
    cr_assert_eq(table->heap_count, KEYS / 2);
    cr_assert(tracking_table_resize(table, 4096) && tracking_table_resize(table, 256));
    for (int64_t last = 0; table->heap_count; tracking_table_remove(table, table->heap[0])) {
        int number = 0;
        memcpy(&number, table->heap[0]->name, sizeof number);
        cr_assert_eq(tracking_table_next_deadline(table), earliest[number]);
        cr_assert_geq(earliest[number], last);
        last = earliest[number];
    }
    cr_assert_eq(table->keys, 0);
    cr_assert_lt(table->heap_capacity, KEYS / 4);
    cr_assert_eq(table->bytes, empty_bytes + table->heap_capacity * sizeof(void *));
    for (size_t i = 0; i < table->slot_count; i++) cr_assert(!table->marks[i] && !table->slots[i]);
    tracking_table_destroy(table);
}
