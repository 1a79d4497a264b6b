/* Observes the store and queues its changes as entries, for another thread to write. A step enters the
 * queue whole and while its keys are still locked, so the queue's order is one in which things happened.
 *
 * A step never waits. While the queue is over its budget the throttle is engaged, which holds clients back
 * before their next step. If that does not help, the recorder overruns, and then records nothing more. */
#pragma once

#include "changelog/throttle.h"
#include "changelog/writer.h"

struct changelog_options {
    size_t budget_bytes;
    struct throttle *throttle;
    int64_t stall_ms; /* it overruns if it is over the budget, and nothing is written for this long */
    int64_t most_throttled_ms; /* or if it has been over the budget for this long in all; 0: no limit */
    /* Optional. Runs once, on the thread of the step that overran it, and must not call the store. */
    void (*overran)(void *context);
    void *context;
};

struct changelog;

/* Locks the store. NULL when memory is short. */
struct changelog *changelog_start(struct store_access *access, struct changelog_options options);

/* Locks the store. Ends the recording, and changelog_wait with it. What is queued can still be written. */
void changelog_stop(struct changelog *changelog, struct store_access *access);

/* After changelog_stop. */
void changelog_destroy(struct changelog *changelog);

/* Waits until something is queued or the recorder overruns, and then for `gather_ms` more, unless the queue
 * fills. False once it has been stopped. */
bool changelog_wait(struct changelog *changelog, int64_t gather_ms);

/* Writes what is queued now as blocks of changes, but begins none after `most_bytes`. False with errno set if
 * that fails; a change is then lost. */
bool changelog_write(struct changelog *changelog, struct file_writer *writer, size_t most_bytes);

/* Whether a step is missing. All steps before that one were queued, and none after it. */
bool changelog_overran(struct changelog *changelog);

/* Frees the queue and records nothing more, as if it had overrun. From any thread. */
void changelog_give_up(struct changelog *changelog);

/* How many bytes the log holds for the step that this thread is in. 256 MiB could overrun the log. */
size_t changelog_step_bytes(void);
