#include "pubsub/topics.h"

#include <criterion/criterion.h>
#include <stdlib.h>

static struct topics topics;
static struct memberships listener;

static void set_up(void) {
    topics_init(&topics);
    memberships_init(&listener);
}

static void leave_all(void) {
    for (size_t kind = 0; kind < TOPIC_KIND_COUNT; kind++) {
        LIST_EACH(link, &listener.all[kind]) {
            topics_leave(&topics, CONTAINER_OF(link, struct membership, link));
        }
    }
}

static void tear_down(void) {
    leave_all();
    free(topics.interests);
}

TestSuite(topics, .init = set_up, .fini = tear_down);

static void join(enum topic_kind kind, const char *name) {
    cr_assert(topics_join(&topics, &listener, kind, bytes_of(name), topics_reach(kind, bytes_of(name))));
}

static bool is_noted(enum store_cause cause, unsigned database, const char *key) {
    return interests_cover(topics.interests, cause, database, bytes_of(key));
}

Test(topics, channels_of_apps_hear_no_change) {
    join(TOPIC_CHANNEL, "app:config");
    join(TOPIC_CHANNEL, "__key");
    join(TOPIC_CHANNEL, "__redis__:invalidate");
    join(TOPIC_PATTERN, "news:*");
    cr_assert_eq(topics.hearing_changes, 0);
    join(TOPIC_PATTERN, "*");
    cr_assert_eq(topics.hearing_changes, 1);
}

Test(topics, a_writer_passes_by_those_whom_it_does_not_concern) {
    join(TOPIC_CHANNEL, "__keyspace@1__:one");
    join(TOPIC_CHANNEL, "__keyevent@0__:expired");
    join(TOPIC_PATTERN, "__keyspace@1__:user:*");
    join(TOPIC_STREAM + EVENT_DEL, "page:*");
    cr_assert(is_noted(CAUSE_SET, 1, "one") && is_noted(CAUSE_SET, 1, "user:7"));
    cr_assert(is_noted(CAUSE_EXPIRE, 0, "any") && is_noted(CAUSE_DELETE, 5, "page:7"));
    cr_assert_not(is_noted(CAUSE_SET, 0, "one") || is_noted(CAUSE_SET, 1, "other"));
    cr_assert_not(is_noted(CAUSE_EXPIRE, 2, "any") || is_noted(CAUSE_SET, 5, "page:7"));
    leave_all();
    cr_assert_not(is_noted(CAUSE_SET, 1, "one") || is_noted(CAUSE_EXPIRE, 0, "any"));
    cr_assert_eq(topics.hearing_changes + listener.held_bytes, 0);
}

Test(topics, a_set_is_noted_for_those_who_wait_for_its_deadline) {
    join(TOPIC_CHANNEL, "__keyevent@0__:expire");
    cr_assert(is_noted(CAUSE_SET, 0, "any"));
    cr_assert_not(is_noted(CAUSE_APPEND, 0, "any"));
}
