#include "store/index/table.h"

uint32_t *table_slot_of(struct table table, uint64_t hash, uint32_t location) {
    struct table_search search = table_search(table, hash);
    uint32_t *slot = table_next(&search);
    while (slot && *slot != location) slot = table_next(&search);
    return slot;
}

uint32_t *table_insert(struct table table, uint64_t hash, uint32_t location) {
    for (uint32_t number = table_home(table, hash);; number = table_after(table, number)) {
        struct group *group = &table.groups[number];
        unsigned free_lanes = group_match(group, 0);
        if (free_lanes) {
            int lane = __builtin_ctz(free_lanes);
            group->tags[lane] = table_tag(table, hash);
            group->locations[lane] = location;
            return &group->locations[lane];
        }
        uint8_t *overflow = &group->overflows[table_overflow_lane(hash)];
        if (*overflow < UINT8_MAX) ++*overflow;
    }
}

void table_remove(struct table table, uint64_t hash, const uint32_t *slot) {
    struct group *groups = table.groups;
    size_t holder = (size_t)((const char *)slot - (const char *)groups) / sizeof *groups;
    groups[holder].tags[slot - groups[holder].locations] = 0;
    for (uint32_t number = table_home(table, hash); number != holder; number = table_after(table, number)) {
        /* A count that has saturated is no longer exact, so it must never fall. */
        uint8_t *overflow = &groups[number].overflows[table_overflow_lane(hash)];
        if (*overflow < UINT8_MAX) --*overflow;
    }
}

size_t table_list(struct table table, uint8_t first_tag, uint8_t last_tag, uint32_t *locations) {
    size_t count = 0;
    for (const struct group *group = table.groups; group < table.groups + table.group_count; group++)
        for (unsigned lanes = group_match_between(group, first_tag, last_tag); lanes; lanes &= lanes - 1)
            locations[count++] = group->locations[__builtin_ctz(lanes)];
    return count;
}
