/* The connections and their event loop. Each sends a batch, and its next once that is answered.
 * At a fixed rate, batches are due at even intervals instead, and the free connections take them in turn. */
#pragma once

#include <signal.h>

#include "batch.h"

/* No batch falls due once one of the first three is reached. */
struct driver_goal {
    uint64_t requests;
    int64_t deadline_ns;
    const volatile sig_atomic_t *interrupted;
    uint64_t rate; /* requests a second; 0: as fast as they are answered */
};

struct driver;

/* Connects. The workload must outlive the driver. NULL on failure. */
struct driver *driver_create(struct workload *workload, struct failure *failure);
void driver_destroy(struct driver *driver);

/* Adds to the tally, and returns with nothing in flight. After a failure the driver can only be destroyed. */
bool driver_run(struct driver *driver, struct driver_goal goal, struct counter *counter,
                struct failure *failure);
