/* One thread's way into the store. Each part of it belongs to the module that its comment names. */
#pragma once

#include "base/buffer.h"
#include "store/insight/monitor.h"
#include "store/reclaim/budget.h"
#include "store/shard/pins.h"

/* What store_unlock has to do besides unlocking. Whoever causes a duty notes it with step_add_duty, so a step
 * that has none ends with one test. */
enum step_duty {
    /* At the end of each command, also inside a transaction: */
    DUTY_MAKE_ROOM = 1 << 0, /* free memory down to admission's goal */
    DUTY_UNPIN = 1 << 1,     /* a transaction's pins stay until it ends */
    /* At the end of the step: */
    DUTY_REPORT_END = 1 << 2, /* tell observers and waiters */
    DUTY_RUN_DEFERRED = 1 << 3,
    DUTY_RETURN_MEMORY = 1 << 4, /* unmapping takes time, so it waits until nothing is locked */
    DUTY_END_TRANSACTION = 1 << 5,
    DUTY_END_SCRIPT = 1 << 6,
};

/* lock.h and step.c */
struct step {
    unsigned depth, held_count;
    unsigned duties;
    struct store_deferred *deferred;
    struct list unsettled_hooks;
    uint8_t held[STORE_STRIPES]; /* the numbers of the locked shards */
};

/* step.c and admission.h. All zeros outside a transaction. */
struct transaction_state {
    bool is_open;
    bool must_finish;          /* see store_finish_transaction; a write has the same effect */
    bool has_nothing_to_evict; /* all that is left is pinned, so looking again would be in vain */
    enum store_result refusal; /* of the last write that was refused */
    uint64_t writes_before;
    struct amount credit;                 /* what it may add, whatever other threads take meanwhile */
    struct amount growth;                 /* what it has added */
    int64_t demand_bytes, promised_bytes; /* the second: its part of the store's */
};

/* admission.h */
struct admission_state {
    size_t goal_bytes;         /* what the memory is to be below when the command ends; 0: no goal */
    uint64_t evictions_before; /* this thread's, when the goal was set */
    unsigned record_moves;     /* rises whenever making room may have moved a record */
    int64_t nothing_due_at_ms; /* when a search for expired items last found none */
    /* When a search for memory last found none, and a number that changes if items have come or gone since.
     */
    int64_t nothing_free_at_ms;
    uint64_t nothing_free_mark;
};

/* load.c */
struct load_state {
    bool is_running;
    bool has_overflowed; /* a limit refused one of its writes */
    size_t allowance_bytes;
};

/* prefetch.c */
struct prefetch_state {
    size_t usual_record_bytes; /* of a recent record, as a guess at the next */
    uint8_t recent_blobs;      /* a bit for each of the last eight values, set if it lay in a blob */
    /* The shards of the last store_prefetch, in the order in which they are likely to be locked. */
    size_t upcoming_count, next_upcoming;
    uint8_t upcoming[STORE_MOST_PREFETCHED_KEYS];
};

/* upkeep.c: the stripes at which these go on. */
struct upkeep_state {
    unsigned next_to_sweep, next_to_tidy;
};

struct store_access {
    _Alignas(CACHE_LINE_BYTES) struct store *store;
    int64_t now_ms, now_ns;
    int64_t stamp;         /* orders items by age: nanoseconds, made to rise with every use */
    bool reads_are_no_use; /* see store_set_no_touch */
    struct sampler sampler;
    struct counter counters[COUNTER_COUNT];
    struct transaction_state transaction;
    struct admission_state admission;
    struct load_state load;
    struct step step;
    struct pins pins;
    struct prefetch_state prefetch;
    struct upkeep_state upkeep;

    struct blob *offered;    /* see store_offer_blob */
    struct payer *payer;     /* see store_set_payer */
    char *packing_space;     /* for editor.h; NULL until a collection is changed */
    ZSTD_DCtx *decoder;      /* decompress.h */
    struct buffer raw_space; /* likewise: holds the value in the view of a compressed item */
    uint64_t random;
    struct counter_member member;
};

static inline void step_add_duty(struct store_access *access, enum step_duty duty) {
    access->step.duties |= duty;
}

static inline bool step_has_duty(const struct store_access *access, enum step_duty duty) {
    return access->step.duties & duty;
}

static inline bool step_is_script(const struct store_access *access) {
    return step_has_duty(access, DUTY_END_SCRIPT);
}

/* Before a record's blob or trees are freed. */
static inline void step_note_freeing(struct store_access *access, const uint8_t *at) {
    if (UNLIKELY(record_outside_weight(at) > POOL_LONGEST_RUN_BYTES))
        step_add_duty(access, DUTY_RETURN_MEMORY);
}

static inline void access_count(struct store_access *access, enum store_counter counter) {
    counter_add(&access->counters[counter], 1);
}

/* How many changes this thread's commands have asked for. */
static inline uint64_t access_count_writes(const struct store_access *access) {
    return counter_read(&access->counters[COUNTER_CHANGES]) -
           counter_read(&access->counters[COUNTER_EVICTIONS]) -
           counter_read(&access->counters[COUNTER_EXPIRATIONS]);
}

/* Whether a transaction is open that can no longer be refused as a whole. */
static inline bool access_must_finish(const struct store_access *access) {
    const struct transaction_state *transaction = &access->transaction;
    return UNLIKELY(transaction->is_open) &&
           (transaction->must_finish || access_count_writes(access) != transaction->writes_before);
}
