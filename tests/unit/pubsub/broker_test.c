#include "pubsub/broker.h"

#include <criterion/criterion.h>

#include "store/rig.h"

enum { LISTENERS = 2, SMALL_BUDGET = 4096 };

static struct clients clients;
static struct broker broker;
static struct client listeners[LISTENERS];

/* No event with this key fits in SMALL_BUDGET. */
static char long_key[2 * SMALL_BUDGET];

static void stay_asleep(struct client *client) {
    (void)client;
}

static void set_up(void) {
    rig_start((struct store_limits){0});
    clients_init(&clients);
    broker_init(&broker, &clients);
    broker_set_limits(&broker, 1 << 20, 0);
    for (size_t i = 0; i < LISTENERS; i++) listeners[i] = (struct client){.id = i + 1, .wake = stay_asleep};
    memset(long_key, 'k', sizeof long_key - 1);
}

static void tear_down(void) {
    for (size_t i = 0; i < LISTENERS; i++) broker_close(&broker, rig.access, &listeners[i]);
    broker_destroy(&broker);
    clients_destroy(&clients);
    rig_stop();
}

TestSuite(broker, .init = set_up, .fini = tear_down);

static void join(struct client *client, enum topic_kind kind, const char *name) {
    cr_assert(broker_join(&broker, client, kind, bytes_of(name)));
    broker_update_observer(&broker, rig.access);
}

static void track_and_read(struct client *client, const char *name) {
    struct subscriber *own = subscriber_of(client, &broker.router.queues);
    cr_assert(tracking_start(&broker_lock(&broker)->tracking, own, (struct tracking_mode){0}, NULL));
    broker_unlock(&broker);
    broker_update_observer(&broker, rig.access);
    struct store_key key = rig_key(name);
    store_lock(rig.access, &key);
    near_cache_note_read(&broker, rig.access, own->tracker, &key);
    store_unlock(rig.access);
}

static void put(const char *name) {
    cr_assert_eq(rig_put(name, bytes_of("v"), rig_ttl(1000)), STORE_OK);
}

static const struct delivery *next_for(struct client *client) {
    event_queue_refill(&client->subscriber->queue);
    return event_queue_peek(&client->subscriber->queue, 0);
}

Test(broker, a_change_with_no_room_is_a_loss_for_just_those_who_would_have_heard_it) {
    join(&listeners[0], TOPIC_STREAM + EVENT_SET, "k*");
    join(&listeners[1], TOPIC_STREAM + EVENT_SET, "k*:other");
    broker_set_limits(&broker, SMALL_BUDGET, 0);
    put(long_key);
    const struct delivery *loss = next_for(&listeners[0]);
    cr_assert(loss && loss->form == FORM_LOSS && loss->number == 1);
    cr_assert_null(next_for(&listeners[1]));
    cr_assert_eq(clients.queued_bytes, 0);
}

Test(broker, a_change_with_no_room_empties_just_the_near_caches_that_hold_its_key) {
    track_and_read(&listeners[0], long_key);
    track_and_read(&listeners[1], "other");
    broker_set_limits(&broker, SMALL_BUDGET, 0);
    put(long_key);
    const struct delivery *invalidation = next_for(&listeners[0]);
    cr_assert(invalidation && invalidation->form == FORM_INVALIDATION && !invalidation->event);
    cr_assert_null(next_for(&listeners[1]));
}

Test(broker, a_message_with_no_room_closes_just_its_subscribers) {
    join(&listeners[0], TOPIC_CHANNEL, "news");
    join(&listeners[1], TOPIC_CHANNEL, "other");
    broker_set_limits(&broker, SMALL_BUDGET, 0);
    size_t receivers = 0;
    cr_assert(broker_publish(&broker, NULL, bytes_of("news"), bytes_of(long_key), &receivers));
    cr_assert(receivers == 1 && listeners[0].killed && !listeners[1].killed);
}

Test(broker, notes_of_a_long_step_are_claimed_and_do_not_pile_up) {
    join(&listeners[0], TOPIC_STREAM + EVENT_SET, "key:*!");
    broker_set_limits(&broker, 16 * SMALL_BUDGET, 0);
    size_t most_claimed = 0;
    store_lock_all(rig.access);
    for (size_t i = 0; i < 1000; i++) {
        put(rig_name(i));
        if (clients.queued_bytes > most_claimed) most_claimed = clients.queued_bytes;
    }
    put("key:last!");
    store_unlock(rig.access);
    cr_assert(most_claimed > 0 && most_claimed < 2 * SMALL_BUDGET);
    const struct delivery *heard = next_for(&listeners[0]);
    cr_assert(heard && heard->form == FORM_EVENT && bytes_equal(heard->event->key, bytes_of("key:last!")));
}
