/* The start and the end of an atomic step, and of a transaction. */
#include "store/compression/decompress.h"
#include "store/keyspace/changes.h"
#include "store/reclaim/admission.h"
#include "store/shard/lock.h"

/* ---- Pinning ---- */

bool store_pin(struct store_access *access, uint64_t hash) {
    return hash_set_add(&access->pins.set, hash, access->pins.most_bytes);
}

static void pin_keys(struct store_access *access, const struct store_key *keys, size_t count) {
    pins_set_keys(&access->pins, keys, count, store_pool(access->store)->limit_bytes);
    step_add_duty(access, DUTY_UNPIN);
    if (access->transaction.is_open) pins_gather(&access->pins);
}

/* ---- Locking ---- */

void store_lock(struct store_access *access, const struct store_key *key) {
    lock_stripe(access, stripe_of(key->hash));
    pins_start_with(&access->pins, key->hash);
    if (UNLIKELY(access->transaction.is_open)) store_pin(access, key->hash);
}

void store_key_set_add(struct store_key_set *set, const struct store_key *key) {
    set->stripes[stripe_of(key->hash) / 64] |= (uint64_t)1 << (stripe_of(key->hash) % 64);
}

/* False if the step has given way to a script, and must start over. An empty set locks the first shard, since
 * the limits stand still only while some shard is held. */
static bool add_set(struct store_access *access, const struct store_key_set *set) {
    for (unsigned word = 0; word < COUNT_OF(set->stripes); word++)
        for (uint64_t bits = set->stripes[word]; bits; bits &= bits - 1)
            if (!lock_add_stripe(access, word * 64 + (unsigned)__builtin_ctzll(bits))) return false;
    return access->step.held_count > 0 || lock_add_stripe(access, 0);
}

static bool add_all(struct store_access *access) {
    SHARDS_EACH(number, access->store) {
        if (!lock_add_stripe(access, number)) return false;
    }
    return true;
}

OUT_OF_LINE void store_lock_set(struct store_access *access, const struct store_key_set *set) {
    if (access->step.depth++ > 0 && !step_is_script(access)) return;
    while (!add_set(access, set)) continue;
}

OUT_OF_LINE static void lock_several(struct store_access *access, const struct store_key *keys,
                                     size_t count) {
    struct store_key_set set = {0};
    for (size_t i = 0; i < count; i++) store_key_set_add(&set, &keys[i]);
    store_lock_set(access, &set);
    pin_keys(access, keys, count);
}

void store_lock_keys(struct store_access *access, const struct store_key *keys, size_t count) {
    if (LIKELY(count == 1)) {
        store_lock(access, keys);
    } else {
        lock_several(access, keys, count);
    }
}

void store_lock_all(struct store_access *access) {
    if (access->step.depth++ > 0 && !step_is_script(access)) return;
    while (!add_all(access)) continue;
}

void store_lock_for_script(struct store_access *access) {
    if (access->step.depth++ > 0) return;
    pthread_mutex_lock(&access->store->script_mutex);
    store_tick(access); /* it may have waited long for another script */
    atomic_store_explicit(&access->store->script_access, access, memory_order_relaxed);
    step_add_duty(access, DUTY_END_SCRIPT);
}

/* ---- Transactions ---- */

void store_begin_transaction(struct store_access *access) {
    if (access->transaction.is_open) return;
    access->transaction =
        (struct transaction_state){.is_open = true, .writes_before = access_count_writes(access)};
    pin_keys(access, NULL, 0);
    step_add_duty(access, DUTY_END_TRANSACTION);
}

void store_finish_transaction(struct store_access *access) {
    access->transaction.must_finish = true;
}

enum store_result store_transaction_refusal(const struct store_access *access) {
    return LIKELY(!access->transaction.refusal) || access_must_finish(access) ? STORE_OK
                                                                              : access->transaction.refusal;
}

/* ---- Unlocking ---- */

void store_defer(struct store_access *access, struct store_deferred *deferred) {
    if (deferred->is_pending) return;
    deferred->is_pending = true;
    deferred->next = access->step.deferred;
    access->step.deferred = deferred;
    step_add_duty(access, DUTY_RUN_DEFERRED);
}

static void end_with_locks_held(struct store_access *access) {
    if (step_has_duty(access, DUTY_END_TRANSACTION)) {
        pins_clear(&access->pins);
        admission_pay_back(access);
    }
    if (step_has_duty(access, DUTY_REPORT_END)) changes_end_step(access);
    for (struct store_deferred *deferred = access->step.deferred; deferred; deferred = deferred->next)
        if (deferred->before_unlock) deferred->before_unlock(deferred);
}

static void end_with_nothing_locked(struct store_access *access) {
    unsigned duties = access->step.duties;
    access->step.duties = 0;
    if (duties & DUTY_END_SCRIPT) {
        atomic_store_explicit(&access->store->script_access, NULL, memory_order_relaxed);
        pthread_mutex_unlock(&access->store->script_mutex);
    }
    for (struct store_deferred *deferred = NULL; (deferred = access->step.deferred);) {
        access->step.deferred = deferred->next;
        deferred->is_pending = false;
        deferred->run(deferred);
    }
    pool_unmap_given(store_pool(access->store));
    decompress_trim_space(access);
}

OUT_OF_LINE static void unlock_with_duties(struct store_access *access) {
    if (step_has_duty(access, DUTY_MAKE_ROOM)) admission_reach_goal(access);
    if (!access->transaction.is_open) pins_clear(&access->pins);
    if (--access->step.depth > 0) return;
    end_with_locks_held(access);
    lock_let_go(access);
    end_with_nothing_locked(access);
}

void store_unlock(struct store_access *access) {
    if (UNLIKELY(access->step.duties)) {
        unlock_with_duties(access);
    } else if (LIKELY(--access->step.depth == 0)) {
        lock_let_go(access);
    }
    pins_drop_latest(&access->pins);
}
