/* The figures of INFO commandstats and errorstats: calls, failures and time for each command, and errors by
 * their code. Each thread counts for itself, and a report adds the threads up.
 *
 * Reading the clock takes longer than running a quick command. So only one call in a "stride" of them is
 * timed, and its time is multiplied by the stride. */
#pragma once

#include "base/buffer.h"
#include "base/compiler.h"
#include "base/counter.h"
#include "protocol/reply.h"

enum command_figure { COMMAND_CALLS, COMMAND_NS, COMMAND_REJECTED, COMMAND_FAILED, COMMAND_FIGURES };

/* A slot for every name that a protocol has, with room to spare. */
enum { COMMAND_SLOTS = 512, MOST_ERROR_CODES = 64, ERROR_CODE_BYTES = 24 };

struct command_slot {
    _Alignas(CACHE_LINE_BYTES) const char *_Atomic name;
    struct counter figures[COMMAND_FIGURES];
    uint64_t next_timed_call;
    int64_t started_ns;
    uint64_t stride; /* how many calls the timed one stands for */
};

struct command_total {
    const char *name;
    uint64_t figures[COMMAND_FIGURES];
};

struct error_total {
    char code[ERROR_CODE_BYTES];
    uint64_t count;
};

/* Shared by all threads. Nothing else is locked while the mutex is held. */
struct command_stats {
    pthread_mutex_t mutex;
    struct list counters;
    /* Of struct command_total: what threads that have stopped had counted, less the counts at the last reset.
     */
    struct buffer offsets;
    struct buffer errors; /* of struct error_total */
};

/* One thread's counts. */
struct command_counter {
    struct command_slot *slots;   /* NULL while it is off, or has counted nothing */
    struct command_slot *running; /* an error counts as a failure of this command */
    bool is_on;
    struct command_slot *mapping; /* the slots, also while counting is off */
    struct command_stats *stats;
    /* For a client's replies, and for those that only a script sees. */
    struct error_listener errors, script_errors;
    struct list link;
};

void command_stats_init(struct command_stats *stats);
void command_stats_destroy(struct command_stats *stats);
void command_stats_reset(struct command_stats *stats);

/* A copy of the totals, with the commands in the order of their names. */
struct command_report {
    size_t command_count, error_count;
    const struct command_total *commands;
    struct error_total errors[MOST_ERROR_CODES];
    struct buffer memory; /* for the caller to free */
};

void command_stats_report(struct command_stats *stats, struct command_report *report);

void command_counter_start(struct command_counter *counter, struct command_stats *stats);
void command_counter_stop(struct command_counter *counter);
void command_counter_switch(struct command_counter *counter, bool is_on);

/* Names are string constants, and are told apart by their addresses until they are reported. */
static inline size_t command_home_slot(const char *name) {
    return (uintptr_t)name / 2 % COMMAND_SLOTS;
}

struct command_slot *command_counter_begin_slowly(struct command_counter *counter, const char *name);
void command_counter_add_time(struct command_slot *slot);

/* Counts a call. Returns its slot if this call is timed, and else NULL; pass that to command_counter_end. */
static inline struct command_slot *command_counter_begin(struct command_counter *counter, const char *name) {
    if (UNLIKELY(!counter->slots)) return counter->is_on ? command_counter_begin_slowly(counter, name) : NULL;
    struct command_slot *slot = &counter->slots[command_home_slot(name)];
    uint64_t calls = counter_read(&slot->figures[COMMAND_CALLS]) + 1;
    if (UNLIKELY(atomic_load_explicit(&slot->name, memory_order_relaxed) != name ||
                 calls >= slot->next_timed_call))
        return command_counter_begin_slowly(counter, name);
    counter_set(&slot->figures[COMMAND_CALLS], calls);
    counter->running = slot;
    return NULL;
}

/* Like command_counter_begin, for a later slice of a call that has been counted. It is always timed. */
struct command_slot *command_counter_resume(struct command_counter *counter, const char *name);

static inline void command_counter_end(struct command_counter *counter, struct command_slot *timed) {
    counter->running = NULL;
    if (UNLIKELY(timed)) command_counter_add_time(timed);
}

/* A call that has been counted, and will be counted again because it is run again. */
void command_counter_take_back(struct command_counter *counter, const char *name);

/* A request that was refused before it ran. */
void command_counter_reject(struct command_counter *counter, const char *name);

/* Counts an error, which starts with its code, and a failure of the running command. */
void command_counter_fail(struct command_counter *counter, struct bytes error);
