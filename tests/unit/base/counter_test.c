#include "base/counter.h"

#include <criterion/criterion.h>

Test(counter, sums_outlive_a_member_and_a_reset_takes_only_the_first) {
    uint64_t offsets[2] = {0};
    uint64_t sums[2];
    struct counter counters[2][2] = {0};
    struct counter_member members[2];
    struct counter_group group;
    counter_group_init(&group, offsets, 2);
    for (size_t i = 0; i < 2; i++) {
        counter_group_join(&group, &members[i], counters[i]);
        counter_add(&counters[i][0], 3);
        counter_add(&counters[i][1], 10);
    }
    counter_group_leave(&group, &members[0]);
    counter_group_sum(&group, sums);
    cr_assert(sums[0] == 6 && sums[1] == 20);

    counter_group_reset(&group, 1);
    counter_add(&counters[1][0], 1);
    counter_group_sum(&group, sums);
    cr_assert(sums[0] == 1 && sums[1] == 20);
    counter_group_destroy(&group);
}
