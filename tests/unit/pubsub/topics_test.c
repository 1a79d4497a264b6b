#include "pubsub/topics.h"

#include <criterion/criterion.h>
#include <stdio.h>
#include <stdlib.h>

#include "base/compiler.h"
#include "base/glob.h"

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

/* ---- The index of globs ---- */

enum { MANY = 2000, NAME_BYTES = 128 };

struct matches {
    size_t count;
    struct topic *topics[MANY];
};

static void collect(void *context, struct topic *topic, bool is_undecided) {
    struct matches *matches = context;
    cr_assert_not(is_undecided);
    matches->topics[matches->count++] = topic;
}

static unsigned roll(unsigned sides) {
    static unsigned state = 1;
    state = state * 1664525 + 1013904223;
    return (state >> 16) % sides;
}

static const char *string_together(char out[NAME_BYTES], const char *const *pieces, unsigned kinds,
                                   unsigned most) {
    char *end = out;
    for (unsigned left = roll(most + 1); left > 0; left--)
        end = bytes_copy(end, bytes_of(pieces[roll(kinds)]));
    *end = '\0';
    return out;
}

/* The pieces also make classes that are not closed, and escapes of anything. */
static const char *random_glob(char out[NAME_BYTES]) {
    static const char *const pieces[] = {"*", "*", "*", "?", "a",  "b",    "ab",   ":",
                                         "[", "]", "^", "-", "\\", "[ab]", "[^a]", "[a-c]"};
    return string_together(out, pieces, COUNT_OF(pieces), 6);
}

static const char *random_text(char out[NAME_BYTES]) {
    static const char *const pieces[] = {"a", "a", "b", "b", "ab", "c", ":", "]", "-", "\\", "*"};
    return string_together(out, pieces, COUNT_OF(pieces), 7);
}

/* The index must give what comparing every glob gives, in the order of their literal prefixes and then their
 * age. */
static size_t check_against_plain_matching(enum topic_kind kind, struct bytes text) {
    static struct matches found;
    found.count = 0;
    topics_match(&topics, kind, text, collect, &found);
    size_t count = 0;
    for (size_t length = 0; length <= text.length; length++) {
        LIST_EACH(link, &listener.all[kind]) {
            struct topic *topic = topic_of_membership(link);
            if (glob_literal_prefix(topic->name).length != length || !glob_matches(topic->name, text))
                continue;
            if (count >= found.count || found.topics[count++] != topic)
                cr_assert_fail("%.*s on %.*s", (int)topic->name.length, topic->name.data, (int)text.length,
                               text.data);
        }
    }
    cr_assert_eq(found.count, count);
    return count;
}

Test(topics, the_index_agrees_with_plain_matching_while_globs_come_and_go) {
    char name[NAME_BYTES];
    size_t matches = 0;
    for (int round = 0; round < 40; round++) {
        for (int i = 0; i < 150; i++) join(TOPIC_PATTERN, random_glob(name));
        for (int i = 0; i < 50; i++)
            matches += check_against_plain_matching(TOPIC_PATTERN, bytes_of(random_text(name)));
        LIST_EACH(link, &listener.all[TOPIC_PATTERN]) {
            if (roll(3) == 0) topics_leave(&topics, CONTAINER_OF(link, struct membership, link));
        }
    }
    cr_assert_gt(matches, 10000);
    leave_all();
    cr_assert_eq(topics.candidates_capacity + listener.held_bytes, 0);
}

Test(topics, the_index_agrees_with_plain_matching_in_a_deep_tree) {
    char name[NAME_BYTES] = "*:";
    for (size_t length = 2; length < 80; length++) {
        name[length] = length % 7 ? 'a' : '?';
        name[length + 1] = '*';
        join(TOPIC_STREAM, name);
    }
    memset(name + 2, 'a', 60);
    cr_assert_eq(check_against_plain_matching(TOPIC_STREAM, (struct bytes){name, 62}), 60);
}

static size_t count_work(enum topic_kind kind, const char *text, size_t expected_matches) {
    static struct matches found;
    found.count = 0;
    size_t work = topics_match(&topics, kind, bytes_of(text), collect, &found);
    cr_assert_eq(found.count, expected_matches, "%s has %zu matches", text, found.count);
    return work;
}

Test(topics, matching_takes_work_for_the_globs_that_might_match_only) {
    static const struct {
        enum topic_kind kind;
        const char *before_number, *after_number, *text;
    } families[] = {
        {TOPIC_PATTERN, "*:user:", "", "app:user:1234"},
        {TOPIC_PATTERN, "*:user:", ":*", "app:user:1234:name"},
        {TOPIC_PATTERN, "*:", ":a-long-ending-that-all-share", "app:1234:a-long-ending-that-all-share"},
        {TOPIC_PATTERN, "???:u?er:", "", "app:user:1234"},
        {TOPIC_PATTERN, "[a-z]*[:.][uU]ser:", "[^0-9]*", "app:user:1234:name"},
        {TOPIC_PATTERN, "__keyspace@*__:user:", ":*", "__keyspace@0__:user:1234:name"},
        {TOPIC_PATTERN, "app:*:", "", "app:user:1234"},
        {TOPIC_STREAM, "*:user:*:", "", "app:user:x:1234"},
        {TOPIC_STREAM, "*\\*", "\\*", "app*1234*"},
        {TOPIC_BROADCAST, "user:", ":", "user:1234:name"},
    };
    for (size_t i = 0; i < COUNT_OF(families); i++) {
        for (int number = 0; number < MANY; number++) {
            char name[NAME_BYTES];
            snprintf(name, sizeof name, "%s%d%s", families[i].before_number, number,
                     families[i].after_number);
            join(families[i].kind, name);
        }
        cr_assert_leq(count_work(families[i].kind, "page", 0), 2, "%s", families[i].before_number);
        cr_assert_leq(count_work(families[i].kind, families[i].text, 1), 60, "%s", families[i].before_number);
        leave_all();
    }
}

Test(topics, globs_that_differ_only_in_classes_are_told_apart) {
    for (int number = 0; number < 1000; number++) {
        char name[NAME_BYTES];
        snprintf(name, sizeof name, "*[:.][x%d][y%d][z%d]", number / 100, number / 10 % 10, number % 10);
        join(TOPIC_PATTERN, name);
    }
    cr_assert_leq(count_work(TOPIC_PATTERN, "user:123", 1), 60);
}

Test(topics, a_long_text_or_a_long_common_prefix_does_not_defeat_the_index) {
    static char name[3000];
    memset(name, 'k', 2000);
    for (int number = 0; number < 1000; number++) {
        snprintf(name + 2000, 100, ":user:%d:*", number);
        join(TOPIC_PATTERN, name);
        name[1999] = '*';
        join(TOPIC_PATTERN, name + 1999);
        name[1999] = 'k';
    }
    snprintf(name + 2000, 100, ":user:123:name");
    cr_assert_leq(count_work(TOPIC_PATTERN, name, 2), 100);
}

/* ---- The writers' filter ---- */

Test(topics, a_writer_passes_by_globs_that_start_with_a_wildcard) {
    join(TOPIC_PATTERN, "*:user:7");
    join(TOPIC_PATTERN, "*:17:*");
    join(TOPIC_PATTERN, "__keyspace@*__:[a-z]art:?");
    join(TOPIC_STREAM + EVENT_SET, "*.html");
    cr_assert(is_noted(CAUSE_SET, 0, "x:user:7") && is_noted(CAUSE_SET, 3, "17:name"));
    cr_assert(is_noted(CAUSE_DELETE, 9, "cart:1") && is_noted(CAUSE_SET, 0, "index.html"));
    cr_assert_not(is_noted(CAUSE_SET, 0, "page") || is_noted(CAUSE_SET, 0, "x:user:8"));
    leave_all();
    cr_assert_not(is_noted(CAUSE_SET, 0, "x:user:7"));
}

Test(topics, the_filter_passes_every_change_that_a_glob_matches) {
    static const char *const in_globs[] = {"*",      "*",   "*",     "*",   "?",   "__keyspace@", "__key",
                                           "event@", "1",   "10__:", "__:", "_:",  ":",           "user",
                                           "er:7",   "set", "hset",  "[u]", "\\u", "pire"};
    static const char *const in_keys[] = {"user", "user:7", ":", "1", "set", "u", "__:"};
    static const enum store_cause causes[] = {CAUSE_SET, CAUSE_HSET, CAUSE_DEADLINE};
    static const int databases[] = {0, 1, 10};
    size_t heard = 0;
    for (int round = 0; round < 4000; round++) {
        char glob[NAME_BYTES], key[NAME_BYTES], space[2 * NAME_BYTES];
        enum topic_kind kind = round % 4 ? TOPIC_PATTERN : TOPIC_STREAM + EVENT_SET;
        join(kind, string_together(glob, in_globs, COUNT_OF(in_globs), 4));
        for (int i = 0; i < 30; i++) {
            struct bytes text = bytes_of(string_together(key, in_keys, COUNT_OF(in_keys), 3));
            enum store_cause cause = causes[roll(kind == TOPIC_PATTERN ? 3 : 2)];
            int database = databases[roll(COUNT_OF(databases))];
            if (kind == TOPIC_PATTERN)
                text = channels_notification(space, roll(2), cause, database, text).channel;
            if (!glob_matches(bytes_of(glob), text)) continue;
            heard++;
            if (!is_noted(cause, (unsigned)database, key))
                cr_assert_fail("%s on %.*s", glob, (int)text.length, text.data);
        }
        leave_all();
    }
    cr_assert_gt(heard, 5000);
}
