/* Enforces the budget (budget.h): asks quota.h whether a write may go ahead, and makes room for it.
 *
 * A write describes itself as a `struct need`, and goes through these calls, with its shard locked:
 *
 *   admission_reserve     refuses it or counts it. Nothing has been evicted if it refuses.
 *   admission_make_room   evicts for it.
 *   admission_may_keep    after it has taken its memory: whether the store is still within its bounds.
 *   admission_retry       if not, or if the memory could not be had: frees more, or gives up.
 *   admission_conclude    corrects the counts by what it really changed.
 *
 * Making room moves records, so a caller must find its keys again if `record_moves` has changed. */
#pragma once

#include "store/reclaim/quota.h"

/* With everything locked, or for a store that no thread uses yet. Works out the budget, and counts the usage
 * anew. */
void admission_set_limits(struct store *store, struct store_limits limits);

/* Whether the limits allow the write, if all that may be evicted were. It frees nothing but expired items. */
enum store_result admission_check(struct store_access *access, struct need *need);

/* The same, and on STORE_OK the write is counted, so that no other thread can take its share. */
enum store_result admission_reserve(struct store_access *access, struct need *need);

void admission_make_room(struct store_access *access, const struct need *need);

/* `more_bytes` is memory that the write has yet to take. */
bool admission_may_keep(const struct store_access *access, const struct need *need, size_t more_bytes);

/* The write has given back what it took. `failed_shard` is where memory could not be had, or NULL if
 * admission_may_keep said no. STORE_OK means: try again. */
enum store_result admission_retry(struct store_access *access, struct need *need, struct shard *failed_shard);

/* The three calls above in one, for memory that cannot be given back once it is taken. Afterwards
 * `taken_bytes` more would fit. */
enum store_result admission_make_room_first(struct store_access *access, struct need *need);

/* One of these two follows admission_reserve. `change` is how the write has changed the usage. */
void admission_conclude(struct store_access *access, const struct need *need, struct usage change);
void admission_cancel(struct store_access *access, struct need *need);

/* For a read that moves a record. It may use the room above the watermark, and so seldom evicts. False if it
 * must not take a new segment. */
bool admission_begin_move(struct store_access *access);

/* DUTY_MAKE_ROOM. A write takes whole segments and tables, so it may leave the store above its goal. */
void admission_reach_goal(struct store_access *access);

/* At the end of a transaction, once its pins are gone: evicts what it has overdrawn. */
void admission_pay_back(struct store_access *access);
