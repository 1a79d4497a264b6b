/* What all sessions share: the store, the settings that commands obey, and each thread's counters. */
#pragma once

#include <pthread.h>

#include "base/counter.h"
#include "client/clients.h"
#include "persist/persist.h"
#include "protocol/arena.h"
#include "pubsub/broker.h"
#include "service/claim.h"
#include "service/command_stats.h"
#include "service/password.h"
#include "service/runtime.h"
#include "service/slowlog.h"
#include "service/unknown_commands.h"

struct service_options {
    int64_t default_ttl_ms; /* 0: none */
    uint32_t default_grace_ms;
    size_t max_value_bytes;
    size_t max_client_buffers;
    unsigned max_clients;
    int64_t batch_delay_us;       /* 0 or less: off */
    int64_t idle_timeout_ms;      /* 0: none */
    int64_t sweep_interval_ms;    /* 0: off */
    int64_t slowlog_threshold_us; /* negative: off */
    unsigned slowlog_length;
    size_t tracking_max_keys; /* 0: any number */
    bool insight;
    bool allows_scripts;
    int64_t script_timeout_ms;
    size_t script_memory_bytes, script_write_bytes;
    bool protected_mode, has_password;
    unsigned threads;
    uint16_t port, redis_port;
};

/* How commands read and change the settings; live_settings.h implements it. Any thread may call. */
struct settings_port {
    void (*each)(struct settings_port *port,
                 void (*visit)(void *context, const char *name, struct bytes value), void *context);
    /* `pairs` holds names and values in turn. Changes all of those settings, or none. */
    bool (*set)(struct settings_port *port, struct store_access *access, const struct bytes *pairs,
                size_t pair_count, struct failure *failure);
};

enum service_counter {
    SERVICE_COMMANDS,
    SERVICE_UNKNOWN_COMMANDS,
    SERVICE_CONNECTIONS,
    SERVICE_REJECTED_CONNECTIONS,
    SERVICE_BYTES_IN,
    SERVICE_BYTES_OUT,
    SERVICE_READS, /* from clients' sockets */
    SERVICE_WRITES,
    SERVICE_EVENTS_LOST,
    SERVICE_YIELDS, /* turns that ended because their time was up */
    /* For memcached's `stats`: */
    SERVICE_MEMCACHED_DELETE_HITS,
    SERVICE_MEMCACHED_DELETE_MISSES,
    SERVICE_MEMCACHED_INCR_HITS,
    SERVICE_MEMCACHED_INCR_MISSES,
    SERVICE_MEMCACHED_DECR_HITS,
    SERVICE_MEMCACHED_DECR_MISSES,
    SERVICE_MEMCACHED_CAS_HITS,
    SERVICE_MEMCACHED_CAS_MISSES,
    SERVICE_MEMCACHED_CAS_CONFLICTS,
    SERVICE_MEMCACHED_TOUCH_HITS,
    SERVICE_MEMCACHED_TOUCH_MISSES,
    SERVICE_MEMCACHED_FLUSHES,
    SERVICE_MEMCACHED_TOO_LARGE,
    SERVICE_MEMCACHED_NO_MEMORY,
    SERVICE_MEMCACHED_META,
    SERVICE_MEMCACHED_AUTHS,
    SERVICE_MEMCACHED_AUTH_ERRORS,
    SERVICE_COUNTER_COUNT,
};

struct service {
    struct store *store;
    struct persist *persist; /* NULL while persistence is off */
    struct settings_port *settings;
    int64_t started_ms;
    _Atomic unsigned options_generation;
    _Atomic int64_t flush_at_ms; /* see executor_flush_at; written with the whole store locked */

    _Alignas(CACHE_LINE_BYTES) pthread_mutex_t mutex; /* guards `options`; taken after the store's locks */
    struct service_options options;

    struct counter_group counters; /* of the executors */
    uint64_t counter_offsets[SERVICE_COUNTER_COUNT];

    struct command_stats command_stats;
    struct unknown_commands unknown_commands;

    struct runtime runtime;
    struct clients clients;
    struct password password;
    struct slowlog slowlog;
    struct broker broker;

    struct scripts *_Atomic scripts; /* command/server/scripts.c creates this when the first script comes */
    void (*destroy_scripts)(struct scripts *scripts);
};

void service_init(struct service *service, struct store *store, struct settings_port *settings);

/* After every executor has stopped. */
void service_destroy(struct service *service);

/* Whether the disk has fallen behind the change log. Every write that is able to wait should do so then. */
static inline bool service_throttles_writes(const struct service *service) {
    return UNLIKELY(service->persist) && throttle_is_engaged(persist_throttle(service->persist));
}

/* The passwords are copied; an empty one is none. */
void service_configure(struct service *service, struct service_options options, const char *password,
                       const char *old_password);
struct service_options service_get_options(struct service *service);

/* What one thread needs to run commands. */
struct executor {
    struct service *service;
    struct store_access *access;
    struct service_options options; /* this thread's copy */
    unsigned options_generation;
    struct request_arena arena;
    struct claim claim;
    struct store_lookups lookups_before_rerun; /* see operation_conclude_rerun */
    struct command_counter commands;
    struct counter counters[SERVICE_COUNTER_COUNT];
    struct counter_member member;
};

/* False when memory is short. */
bool executor_start(struct executor *executor, struct service *service);
void executor_stop(struct executor *executor);

static inline bool executor_options_are_old(const struct executor *executor) {
    return executor->options_generation !=
           atomic_load_explicit(&executor->service->options_generation, memory_order_relaxed);
}

/* Reads the clock, and the options if they have changed, and runs a flush that is due. Returns the time.
 * Call it with no shard locked, or with all of them. */
int64_t executor_tick(struct executor *executor);

/* For memcached's delayed flush_all. Database 0 is cleared at `at_ms`, or now if that has passed. This
 * replaces any flush that was still to come. */
void executor_flush_at(struct executor *executor, int64_t at_ms);

/* For freeing the scratch memory of one command in a transaction, which would otherwise last as long as the
 * batch. */
struct scratch_mark {
    struct request_arena arena;
    size_t claimed_bytes;
};

static inline struct scratch_mark executor_mark_scratch(const struct executor *executor) {
    return (struct scratch_mark){executor->arena, executor->claim.scratch_bytes};
}

static inline void executor_free_scratch(struct executor *executor, const struct scratch_mark *mark) {
    request_arena_rewind(&executor->arena, &mark->arena);
    executor->claim.scratch_bytes = mark->claimed_bytes;
}

static inline void executor_count(struct executor *executor, enum service_counter counter, uint64_t amount) {
    counter_add(&executor->counters[counter], amount);
}

static inline void executor_count_read(struct executor *executor, size_t bytes) {
    executor_count(executor, SERVICE_READS, 1);
    executor_count(executor, SERVICE_BYTES_IN, bytes);
}

static inline void executor_count_write(struct executor *executor, size_t bytes) {
    executor_count(executor, SERVICE_WRITES, bytes > 0);
    executor_count(executor, SERVICE_BYTES_OUT, bytes);
}
