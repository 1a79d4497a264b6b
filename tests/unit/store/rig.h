/* A store on a clock that the test moves, with one-line operations on database 0. */
#pragma once

#include "store/store.h"

struct rig {
    struct store *store;
    struct store_access *access;
    _Atomic int64_t now_ns;
};

/* A test has a process to itself, so one rig serves. */
extern struct rig rig;

void rig_start(struct store_limits limits);
void rig_stop(void);
void rig_pass_ms(int64_t duration_ms);

struct store_key rig_key(const char *name);

/* "key:<number>", valid until the next call. */
const char *rig_name(size_t number);

/* `length` bytes that depend on `seed`. */
struct bytes rig_value(size_t seed, size_t length);

struct store_metadata rig_ttl(int64_t ttl_ms);
enum store_result rig_put(const char *name, struct bytes value, struct store_metadata metadata);
bool rig_look(const char *name, enum store_look look);
bool rig_delete(const char *name);

/* Puts rig_name(first) and on, and asserts that each is taken. */
void rig_fill(size_t first, size_t count, size_t value_length, struct store_metadata metadata);

/* How many of these keys are live. */
size_t rig_count_present(size_t first, size_t count);

struct store_stats rig_stats(void);
uint64_t rig_sweep(void);
void rig_tidy(void);

/* Sweeps, counts the usage item by item, and asserts that the store's running counts agree. */
void rig_check_usage(void);

/* Whether the store is within its limits. The overdraft counts as part of them if `may_be_overdrawn`. */
bool rig_is_within_limits(bool may_be_overdrawn);

/* Both settle afterwards. */
void rig_set_limits(struct store_limits limits);
void rig_clear(int database);

uint64_t rig_random(uint64_t *state);
