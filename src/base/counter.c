#include "base/counter.h"

void counter_group_init(struct counter_group *group, uint64_t *offsets, size_t count) {
    pthread_mutex_init(&group->mutex, NULL);
    list_init(&group->members);
    group->count = count;
    group->offsets = offsets;
}

void counter_group_destroy(struct counter_group *group) {
    pthread_mutex_destroy(&group->mutex);
}

void counter_group_join(struct counter_group *group, struct counter_member *member,
                        const struct counter *counters) {
    member->counters = counters;
    pthread_mutex_lock(&group->mutex);
    list_append(&group->members, &member->link);
    pthread_mutex_unlock(&group->mutex);
}

void counter_group_leave(struct counter_group *group, struct counter_member *member) {
    pthread_mutex_lock(&group->mutex);
    for (size_t i = 0; i < group->count; i++) group->offsets[i] += counter_read(&member->counters[i]);
    list_remove(&member->link);
    pthread_mutex_unlock(&group->mutex);
}

/* With the mutex held. */
static uint64_t sum_one(struct counter_group *group, size_t index) {
    uint64_t sum = group->offsets[index];
    LIST_EACH(link, &group->members) {
        sum += counter_read(&CONTAINER_OF(link, struct counter_member, link)->counters[index]);
    }
    return sum;
}

void counter_group_sum(struct counter_group *group, uint64_t *sums) {
    pthread_mutex_lock(&group->mutex);
    for (size_t i = 0; i < group->count; i++) sums[i] = sum_one(group, i);
    pthread_mutex_unlock(&group->mutex);
}

void counter_group_reset(struct counter_group *group, size_t count) {
    pthread_mutex_lock(&group->mutex);
    for (size_t i = 0; i < count; i++) group->offsets[i] -= sum_one(group, i);
    pthread_mutex_unlock(&group->mutex);
}
