#include "store/leases/lease.h"

void lease_set_length(const struct store_access *access, struct hook *hook, int64_t lease_ms) {
    struct hook_table *table = hook_table_of(access, &hook->key);
    hook->lease_deadline_ms = time_add(access->now_ms, lease_ms);
    table->earliest_lease_ms = time_min(table->earliest_lease_ms, hook->lease_deadline_ms);
    LIST_EACH(link, &hook->waiters) {
        struct store_waiter *waiter = CONTAINER_OF(link, struct store_waiter, link);
        if (waiter->next_look_ms > hook->lease_deadline_ms) waiter->wake(waiter->context);
    }
}

static void start_lease(struct store_access *access, struct hook *hook, int64_t lease_ms) {
    struct store *store = access->store;
    hook->token = ++store->last_token;
    lease_set_length(access, hook, lease_ms);
    if (list_is_empty(&hook->lease_link))
        list_append(&hook_table_of(access, &hook->key)->leased, &hook->lease_link);
    store->leases++;
    store->leased_key_bytes += hook->key.name.length;
    access_count(access, COUNTER_LEASES_GRANTED);
}

static void end_lease(struct store_access *access, struct hook *hook) {
    if (!hook->token) return;
    hook->token = 0;
    access->store->leases--;
    access->store->leased_key_bytes -= hook->key.name.length;
}

static void answer_waiter(struct store_access *access, struct store_waiter *waiter, enum fetch_state state) {
    list_remove(&waiter->link);
    access->store->waiters--;
    waiter->state = state;
    waiter->wake(waiter->context);
}

static void promote_one(struct store_access *access, struct hook *hook) {
    if (list_is_empty(&hook->waiters)) return;
    struct list *link = hook->waiters.next;
    while (link != &hook->waiters && CONTAINER_OF(link, struct store_waiter, link)->deferred)
        link = link->next;
    if (link == &hook->waiters) link = link->next;
    struct store_waiter *waiter = CONTAINER_OF(link, struct store_waiter, link);
    answer_waiter(access, waiter, FETCH_MISS);
    start_lease(access, hook, waiter->lease_ms);
    waiter->token = hook->token;
}

/* Holds the key's new value for its waiters. If a small value cannot be copied for want of memory, one waiter
 * gets the lease instead. */
static void keep_outcome(struct store_access *access, struct hook *hook, const struct store_item *item) {
    hook->outcome = item->value;
    if ((hook->outcome_blob = item->blob)) {
        blob_hold(item->blob);
    } else if ((hook->outcome_blob = heap_create_loose(&access->store->memory->heap, item->value.length))) {
        bytes_copy(blob_data(hook->outcome_blob), item->value);
        hook->outcome.data = blob_data(hook->outcome_blob);
    }
}

OUT_OF_LINE void lease_void(struct store_access *access, struct hook *hook, const struct store_item *item) {
    end_lease(access, hook);
    blob_release(hook->outcome_blob);
    hook->outcome_blob = NULL;
    if (list_is_empty(&hook->waiters)) {
        hook_drop_if_unused(access, hook);
        return;
    }
    if (item) keep_outcome(access, hook, item);
    if (list_is_empty(&hook->unsettled_link))
        list_append(&access->step.unsettled_hooks, &hook->unsettled_link);
    step_add_duty(access, DUTY_REPORT_END);
}

static void hand_out(struct store_access *access, struct hook *hook) {
    LIST_EACH(link, &hook->waiters) {
        struct store_waiter *waiter = CONTAINER_OF(link, struct store_waiter, link);
        blob_hold(waiter->blob = hook->outcome_blob);
        waiter->value = hook->outcome;
        access_count(access, COUNTER_STAMPEDES_AVOIDED);
        answer_waiter(access, waiter, FETCH_HIT);
    }
    blob_release(hook->outcome_blob);
    hook->outcome_blob = NULL;
}

void leases_settle(struct store_access *access) {
    LIST_EACH(link, &access->step.unsettled_hooks) {
        struct hook *hook = CONTAINER_OF(link, struct hook, unsettled_link);
        list_remove(link);
        if (hook->outcome_blob) hand_out(access, hook);
        if (!hook->token) promote_one(access, hook);
        hook_drop_if_unused(access, hook);
    }
}

void lease_pass_on(struct store_access *access, struct hook *hook) {
    end_lease(access, hook);
    if (!hook->outcome_blob) promote_one(access, hook);
    hook_drop_if_unused(access, hook);
}

void leases_expire(struct store_access *access, unsigned stripe) {
    struct hook_table *table = &access->store->hooks[stripe];
    if (table->earliest_lease_ms > access->now_ms) return;
    table->earliest_lease_ms = STORE_NEVER;
    LIST_EACH(link, &table->leased) {
        struct hook *hook = CONTAINER_OF(link, struct hook, lease_link);
        if (!hook->token) continue;
        if (hook->lease_deadline_ms <= access->now_ms) {
            lease_pass_on(access, hook);
        } else {
            table->earliest_lease_ms = time_min(table->earliest_lease_ms, hook->lease_deadline_ms);
        }
    }
}

void leases_void_prefixed(struct store_access *access, unsigned stripe, int database, struct bytes prefix) {
    LIST_EACH(link, &access->store->hooks[stripe].leased) {
        struct hook *hook = CONTAINER_OF(link, struct hook, lease_link);
        if ((database == STORE_ALL_DATABASES || database == hook->key.database) &&
            bytes_start_with(hook->key.name, prefix))
            lease_void(access, hook, NULL);
    }
}

struct hook *lease_find(struct store_access *access, const struct store_key *key) {
    struct hook *hook = hook_find(access, key);
    if (hook && hook->token && hook->lease_deadline_ms <= access->now_ms) {
        lease_pass_on(access, hook);
        hook = hook_find(access, key);
    }
    return hook && hook->token ? hook : NULL;
}

static bool too_many_leases(const struct store *store, const struct store_key *key) {
    return store->leases >= STORE_MAX_LEASES ||
           store->leased_key_bytes + key->name.length > STORE_MAX_LEASED_KEY_BYTES;
}

struct hook *lease_grant(struct store_access *access, const struct store_key *key, int64_t lease_ms) {
    if (too_many_leases(access->store, key)) leases_expire(access, stripe_of(key->hash));
    struct hook *hook = too_many_leases(access->store, key) ? NULL : hook_find_or_add(access, key);
    if (hook) start_lease(access, hook, lease_ms);
    return hook;
}
