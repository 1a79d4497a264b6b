/* Saving while the store changes. */
#include <criterion/criterion.h>
#include <stdatomic.h>
#include <unistd.h>

#include "base/thread.h"
#include "changelog/walk.h"
#include "persist/site.h"

enum { WRITERS = 2, RING_KEYS = 64 };

TestSuite(snapshot, .init = site_set_up, .fini = site_tear_down);

/* Step n stores n in the ring's key n % RING_KEYS and in the writer's head key, and appends a byte to its
 * tape. So the head tells what every other key must hold. */
struct writer {
    unsigned number;
    pthread_t thread;
    atomic_bool stop;
    atomic_uint steps;
};

struct key_text {
    char text[32];
};

static struct key_text key_of(unsigned writer, const char *role, unsigned index) {
    struct key_text key;
    snprintf(key.text, sizeof key.text, "%s %u %u", role, writer, index);
    return key;
}

static void take_step(struct store_access *access, unsigned writer, unsigned step) {
    struct key_text names[] = {key_of(writer, "head", 0), key_of(writer, "ring", step % RING_KEYS),
                               key_of(writer, "tape", 0)};
    struct store_key keys[COUNT_OF(names)];
    struct store_key_set set = {0};
    for (size_t i = 0; i < COUNT_OF(names); i++) {
        keys[i] = site_key(access, names[i].text);
        store_key_set_add(&set, &keys[i]);
    }
    struct bytes value = {(const char *)&step, sizeof step};
    store_tick(access);
    store_lock_set(access, &set);
    store_put(access, &keys[0], value, STORE_PLAIN, CAUSE_SET);
    store_put(access, &keys[1], value, STORE_PLAIN, CAUSE_SET);
    if (step == 0) store_put(access, &keys[2], bytes_of(""), STORE_PLAIN, CAUSE_SET);
    store_patch(access, &keys[2], step, bytes_of("x"), CAUSE_APPEND);
    store_unlock(access);
}

/* Bounded, so that even a save that gets no CPU for a while is not outrun. */
static void *write_steps(void *argument) {
    enum { MOST_STEPS = 50000 };
    struct writer *writer = argument;
    struct store_access *access = store_attach(site.store);
    for (; !writer->stop && writer->steps < MOST_STEPS; writer->steps++) {
        take_step(access, writer->number, writer->steps);
        if (writer->steps % RING_KEYS == 0) usleep(50);
    }
    store_detach(access);
    return NULL;
}

static unsigned number_at(struct key_text key) {
    struct store_item item;
    unsigned number;
    cr_assert(site_get(key.text, &item) && item.value.length == sizeof number, "%s", key.text);
    memcpy(&number, item.value.data, sizeof number);
    return number;
}

static void assert_state_of_one_moment(unsigned writer) {
    unsigned head = number_at(key_of(writer, "head", 0));
    for (unsigned step = head - (RING_KEYS - 1); step <= head; step++)
        cr_assert_eq(number_at(key_of(writer, "ring", step % RING_KEYS)), step);
    struct store_item tape;
    cr_assert(site_get(key_of(writer, "tape", 0).text, &tape));
    cr_assert_eq(tape.value.length, head + 1);
    cr_assert_null(memchr(tape.value.data, 0, tape.value.length));
}

static void save_under_writes(enum sync_mode sync) {
    enum { BALLAST_ITEMS = 30000 };
    site_start(sync);
    site_fill(BALLAST_ITEMS, 100);
    struct writer writers[WRITERS] = {0};
    for (unsigned i = 0; i < WRITERS; i++) {
        writers[i].number = i;
        cr_assert_eq(pthread_create(&writers[i].thread, NULL, write_steps, &writers[i]), 0);
    }
    for (unsigned i = 0; i < WRITERS; i++) SITE_AWAIT(writers[i].steps > RING_KEYS);
    cr_assert(site_run(PERSIST_SAVE));
    for (unsigned i = 0; i < WRITERS; i++) {
        writers[i].stop = true;
        pthread_join(writers[i].thread, NULL);
    }
    site_restart(SYNC_NONE);
    cr_assert_eq(site_items(), BALLAST_ITEMS + WRITERS * (RING_KEYS + 2));
    for (unsigned i = 0; i < WRITERS; i++) {
        assert_state_of_one_moment(i);
        if (sync == SYNC_IMMEDIATE) cr_assert_eq(number_at(key_of(i, "head", 0)) + 1, writers[i].steps);
    }
}

Test(snapshot, holds_the_state_of_one_moment) {
    save_under_writes(SYNC_NONE);
}

Test(snapshot, and_its_journal_hold_the_last_state) {
    save_under_writes(SYNC_IMMEDIATE);
}

Test(snapshot, the_walk_copies_no_large_value_and_holds_few_at_a_time) {
    enum { COUNT = 100, VALUE_BYTES = 200 << 10 };
    site_start(SYNC_NONE);
    site_fill(COUNT, VALUE_BYTES);
    struct walk walk = walk_start(site.access, (uint64_t)COUNT * VALUE_BYTES);
    size_t total_bytes = 0;
    for (bool more = true; more;) {
        struct list blocks;
        list_init(&blocks);
        uint64_t items_before = walk.items;
        more = walk_slice(&walk, &blocks);
        cr_assert_leq(walk.items - items_before, COUNT / 4);
        LIST_EACH(link, &blocks) {
            const struct block *block = CONTAINER_OF(link, struct block, link);
            cr_assert_lt(buffer_length(&block->copied), 20);
            total_bytes += block_length(block);
        }
        blocks_free(&blocks);
    }
    cr_assert_eq(walk.items, COUNT);
    cr_assert_eq(total_bytes / VALUE_BYTES, COUNT);
}

/* Writes a megabyte at a time whenever the throttle lets it, as a client does, until the save is over. */
Test(snapshot, a_client_that_heeds_the_throttle_neither_outruns_a_save_nor_swells_it) {
    enum { COUNT = 1000, VALUE_BYTES = 10000 };
    site_start(SYNC_NONE);
    site_fill(COUNT, VALUE_BYTES);
    struct throttle *throttle = persist_throttle(site.persist);
    site_set_disk(SNAPSHOT_WRITES_HANG);
    struct persist_job *job = persist_submit(site.persist, PERSIST_SAVE, NULL, NULL);
    while (persist_job_outcome(site.persist, job, &site.failure) == PERSIST_PENDING) {
        if (!throttle_is_engaged(throttle)) {
            site_fill(1, 1 << 20);
        } else {
            site_set_disk(DISK_WORKS);
            thread_sleep(1);
        }
    }
    cr_assert(site_finish(job));
    cr_assert_not(site_logged("not all at the same one"));
    cr_assert_lt(site_status().snapshot_bytes, 3 * COUNT * VALUE_BYTES + (26 << 20));
}
