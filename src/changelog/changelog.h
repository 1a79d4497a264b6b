/* The change log observes the store, and queues its changes as blocks of entries for another thread to take.
 * A step enters the queue whole, while its keys are still locked, so the queue has the steps in an order in
 * which they really happened.
 *
 * A step never waits for the log. While the queue is over its budget the log engages the throttle, which
 * holds clients back before their next step. If the queue still does not drain, the log overruns: it records
 * nothing more, and its reader must start again from a new walk of the store. */
#pragma once

#include "changelog/block.h"
#include "changelog/throttle.h"

struct changelog_options {
    size_t budget_bytes;
    struct throttle *throttle;
    int64_t stall_ms; /* the log overruns if it is over its budget and nothing is written for this long, */
    int64_t most_throttled_ms; /* or if it has been over its budget for this long in all; 0: no limit */
    /* Optional. Runs once, on the thread of the first step that is lost, and must not call the store. */
    void (*overran)(void *context);
    void *context;
};

struct changelog;

/* Locks the store. NULL when memory is short. */
struct changelog *changelog_start(struct store_access *access, struct changelog_options options);

/* Locks the store. Ends the recording, and wakes changelog_wait. Queued blocks can still be taken. */
void changelog_stop(struct changelog *changelog, struct store_access *access);

/* After changelog_stop. */
void changelog_destroy(struct changelog *changelog);

/* Waits until a step is queued or the log overruns. Then waits up to `gather_ms` for more steps, unless the
 * queue is filling up. False once the log has been stopped. */
bool changelog_wait(struct changelog *changelog, int64_t gather_ms);

/* The oldest queued block, for the caller to pass to block_free. NULL if the queue is empty. */
struct block *changelog_take(struct changelog *changelog);

size_t changelog_queued_bytes(struct changelog *changelog);

/* Whether a step was lost. Every step before the lost one was queued, and none after it. */
bool changelog_overran(struct changelog *changelog);

/* Frees the queue and records nothing more, as after an overrun. From any thread. */
void changelog_give_up(struct changelog *changelog);

/* How many bytes the log holds for the calling thread's current step. A step that copies more than 256 MiB
 * overruns the log. */
size_t changelog_step_bytes(void);
