/* The start and the end of an atomic step. */
#include "store/compression/decompress.h"
#include "store/keyspace/changes.h"
#include "store/reclaim/admission.h"
#include "store/shard/lock.h"

void store_lock(struct store_access *access, const struct store_key *key) {
    lock_stripe(access, stripe_of(key->hash));
    access->pins.hashes[0] = key->hash;
}

void store_key_set_add(struct store_key_set *set, const struct store_key *key) {
    set->stripes[stripe_of(key->hash) / 64] |= (uint64_t)1 << (stripe_of(key->hash) % 64);
}

/* False if it must start over. */
static bool add_set(struct store_access *access, const struct store_key_set *set) {
    for (unsigned word = 0; word < COUNT_OF(set->stripes); word++)
        for (uint64_t bits = set->stripes[word]; bits; bits &= bits - 1)
            if (!lock_add_stripe(access, word * 64 + (unsigned)__builtin_ctzll(bits))) return false;
    return access->held_count > 0 || lock_add_stripe(access, 0);
}

static bool add_all(struct store_access *access) {
    SHARDS_EACH(number, access->store) {
        if (!lock_add_stripe(access, number)) return false;
    }
    return true;
}

OUT_OF_LINE void store_lock_set(struct store_access *access, const struct store_key_set *set) {
    if (access->depth++ > 0 && !access->is_script) return;
    while (!add_set(access, set)) continue;
}

OUT_OF_LINE static void lock_several(struct store_access *access, const struct store_key *keys,
                                     size_t count) {
    struct store_key_set set = {0};
    for (size_t i = 0; i < count; i++) store_key_set_add(&set, &keys[i]);
    store_lock_set(access, &set);
    pins_set_keys(&access->pins, keys, count);
    access->needs_cleanup = true;
}

void store_lock_keys(struct store_access *access, const struct store_key *keys, size_t count) {
    if (LIKELY(count == 1)) {
        store_lock(access, keys);
    } else {
        lock_several(access, keys, count);
    }
}

void store_lock_all(struct store_access *access) {
    if (access->depth++ > 0 && !access->is_script) return;
    while (!add_all(access)) continue;
}

void store_lock_for_script(struct store_access *access) {
    if (access->depth++ > 0) return;
    pthread_mutex_lock(&access->store->script_mutex);
    store_tick(access); /* it may have waited long for another script */
    atomic_store_explicit(&access->store->script_access, access, memory_order_relaxed);
    access->is_script = access->needs_cleanup = true;
}

static void end_script_transaction(struct store_access *access) {
    access->is_script = false;
    atomic_store_explicit(&access->store->script_access, NULL, memory_order_relaxed);
    pthread_mutex_unlock(&access->store->script_mutex);
}

void store_defer(struct store_access *access, struct store_deferred *deferred) {
    if (deferred->is_pending) return;
    deferred->is_pending = access->needs_cleanup = true;
    deferred->next = access->deferred;
    access->deferred = deferred;
}

OUT_OF_LINE static void unlock_with_cleanup(struct store_access *access) {
    admission_end(access);
    pins_set_keys(&access->pins, NULL, 0);
    if (--access->depth > 0) return;
    if (access->owes_step_end) changes_end_step(access);
    for (struct store_deferred *deferred = access->deferred; deferred; deferred = deferred->next)
        if (deferred->before_unlock) deferred->before_unlock(deferred);
    lock_let_go(access);
    if (access->is_script) end_script_transaction(access);
    access->needs_cleanup = false;
    for (struct store_deferred *deferred = NULL; (deferred = access->deferred);) {
        access->deferred = deferred->next;
        deferred->is_pending = false;
        deferred->run(deferred);
    }
    pool_unmap_given(store_pool(access->store));
    decompress_trim_space(access);
}

void store_unlock(struct store_access *access) {
    if (UNLIKELY(access->needs_cleanup)) {
        unlock_with_cleanup(access);
    } else if (LIKELY(--access->depth == 0)) {
        lock_let_go(access);
    }
    access->pins.hashes[0] = access->pins.hashes[1] = 0;
}
