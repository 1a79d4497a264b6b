#include "service/command_stats.h"

#include <stdlib.h>
#include <sys/mman.h>

#include "base/arithmetic.h"
#include "base/clock.h"

enum {
    /* A stride covers about this much of a command's running time. It is shorter while there have been few
       calls. */
    NS_PER_TIMING = 50000,
    CALLS_PER_STRIDE = 64,
    LONGEST_STRIDE = 512,
    MAPPING_BYTES = COMMAND_SLOTS * sizeof(struct command_slot),
};

/* ---- Totals ---- */

static struct command_total *totals_in(const struct buffer *totals, size_t *count) {
    *count = buffer_length(totals) / sizeof(struct command_total);
    return (struct command_total *)(void *)totals->memory;
}

static struct error_total *errors_of(const struct command_stats *stats, size_t *count) {
    *count = buffer_length(&stats->errors) / sizeof(struct error_total);
    return (struct error_total *)(void *)stats->errors.memory;
}

/* `sign` is 1 or -1. */
static void add_slot(struct buffer *totals, const char *name, const struct command_slot *slot, int sign) {
    size_t count = 0, index = 0;
    const struct command_total *known = totals_in(totals, &count);
    while (index < count && strcmp(known[index].name, name) != 0) index++;
    if (index == count) buffer_append(totals, &(struct command_total){.name = name}, sizeof *known);
    struct command_total *all = totals_in(totals, &count);
    for (size_t i = 0; i < COMMAND_FIGURES && index < count; i++)
        all[index].figures[i] += (uint64_t)sign * counter_read(&slot->figures[i]);
}

static void add_counter(struct buffer *totals, const struct command_counter *counter, int sign) {
    for (size_t slot = 0; counter->mapping && slot < COMMAND_SLOTS; slot++) {
        const char *name = counter->mapping[slot].name;
        if (name) add_slot(totals, name, &counter->mapping[slot], sign);
    }
}

static void add_counters(struct buffer *totals, struct command_stats *stats, int sign) {
    LIST_EACH(link, &stats->counters)
    add_counter(totals, CONTAINER_OF(link, struct command_counter, link), sign);
}

void command_stats_init(struct command_stats *stats) {
    pthread_mutex_init(&stats->mutex, NULL);
    list_init(&stats->counters);
}

void command_stats_destroy(struct command_stats *stats) {
    buffer_free(&stats->offsets);
    buffer_free(&stats->errors);
    pthread_mutex_destroy(&stats->mutex);
}

void command_stats_reset(struct command_stats *stats) {
    pthread_mutex_lock(&stats->mutex);
    buffer_free(&stats->errors);
    buffer_free(&stats->offsets);
    add_counters(&stats->offsets, stats, -1);
    pthread_mutex_unlock(&stats->mutex);
}

static int by_name(const void *one, const void *other) {
    return strcmp(((const struct command_total *)one)->name, ((const struct command_total *)other)->name);
}

void command_stats_report(struct command_stats *stats, struct command_report *report) {
    *report = (struct command_report){0};
    pthread_mutex_lock(&stats->mutex);
    buffer_append_bytes(&report->memory, buffer_contents(&stats->offsets));
    add_counters(&report->memory, stats, 1);
    errors_of(stats, &report->error_count);
    bytes_copy((char *)report->errors, buffer_contents(&stats->errors));
    pthread_mutex_unlock(&stats->mutex);
    size_t count = 0;
    struct command_total *totals = totals_in(&report->memory, &count);
    for (size_t i = 0; i < count; i++)
        if (totals[i].figures[COMMAND_CALLS] || totals[i].figures[COMMAND_REJECTED])
            totals[report->command_count++] = totals[i];
    if (report->command_count) qsort(totals, report->command_count, sizeof *totals, by_name);
    report->commands = totals;
}

/* ---- Errors ---- */

/* A script may answer any error, so only a word in capitals passes for a code. */
static struct error_total code_of(struct bytes error) {
    struct error_total total = {0};
    size_t length = 0;
    while (length < error.length && length < ERROR_CODE_BYTES - 1 &&
           ((error.data[length] >= 'A' && error.data[length] <= 'Z') || error.data[length] == '_'))
        length++;
    bool is_code = length > 0 && (length == error.length || error.data[length] == ' ');
    bytes_copy(total.code, is_code ? (struct bytes){error.data, length} : bytes_of("ERR"));
    return total;
}

/* With the mutex held. The last entry is kept for ERR, under which any code counts once the others are taken.
 */
static void count_error(struct command_stats *stats, struct bytes error) {
    struct error_total wanted = code_of(error);
    for (;;) {
        size_t count = 0;
        struct error_total *errors = errors_of(stats, &count);
        for (size_t i = 0; i < count; i++) {
            if (strcmp(errors[i].code, wanted.code) != 0) continue;
            errors[i].count++;
            return;
        }
        if (count < MOST_ERROR_CODES - 1 || strcmp(wanted.code, "ERR") == 0) break;
        wanted = code_of(bytes_of("ERR"));
    }
    wanted.count = 1;
    buffer_append(&stats->errors, &wanted, sizeof wanted);
}

static void fail_running(struct command_counter *counter) {
    if (counter->running) counter_add(&counter->running->figures[COMMAND_FAILED], 1);
    counter->running = NULL; /* a reply may hold several errors */
}

void command_counter_fail(struct command_counter *counter, struct bytes error) {
    if (!counter->is_on) return;
    fail_running(counter);
    pthread_mutex_lock(&counter->stats->mutex);
    count_error(counter->stats, error);
    pthread_mutex_unlock(&counter->stats->mutex);
}

static void hear_error(struct error_listener *listener, struct bytes error) {
    command_counter_fail(CONTAINER_OF(listener, struct command_counter, errors), error);
}

static void hear_script_error(struct error_listener *listener, struct bytes error) {
    (void)error;
    fail_running(CONTAINER_OF(listener, struct command_counter, script_errors));
}

/* ---- One thread's counter ---- */

void command_counter_start(struct command_counter *counter, struct command_stats *stats) {
    *counter = (struct command_counter){
        .stats = stats, .errors = {hear_error}, .script_errors = {hear_script_error}};
    pthread_mutex_lock(&stats->mutex);
    list_append(&stats->counters, &counter->link);
    pthread_mutex_unlock(&stats->mutex);
}

void command_counter_stop(struct command_counter *counter) {
    pthread_mutex_lock(&counter->stats->mutex);
    add_counter(&counter->stats->offsets, counter, 1);
    list_remove(&counter->link);
    pthread_mutex_unlock(&counter->stats->mutex);
    if (counter->mapping) munmap(counter->mapping, MAPPING_BYTES);
}

void command_counter_switch(struct command_counter *counter, bool is_on) {
    counter->is_on = is_on;
    counter->slots = is_on ? counter->mapping : NULL;
}

/* A mapping, so that only the pages of the commands in use are resident. */
static bool map_slots(struct command_counter *counter) {
    void *mapping = mmap(NULL, MAPPING_BYTES, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (mapping == MAP_FAILED) return false;
    pthread_mutex_lock(&counter->stats->mutex);
    counter->slots = counter->mapping = mapping;
    pthread_mutex_unlock(&counter->stats->mutex);
    return true;
}

/* NULL while counting is off, or when there is no memory or no free slot. */
static struct command_slot *find_slot(struct command_counter *counter, const char *name) {
    if (!counter->is_on || !name || (!counter->slots && !map_slots(counter))) return NULL;
    for (size_t step = 0; step < COMMAND_SLOTS; step++) {
        struct command_slot *slot = &counter->slots[(command_home_slot(name) + step) % COMMAND_SLOTS];
        if (!slot->name) slot->name = name;
        if (slot->name == name) return slot;
    }
    return NULL;
}

/* Reads the clock twice to learn how long a reading takes, and leaves that time out of the command's. */
static struct command_slot *start_timing(struct command_slot *slot) {
    int64_t first_ns = clock_monotonic_ns(), second_ns = clock_monotonic_ns();
    slot->started_ns = second_ns + (second_ns - first_ns);
    return slot;
}

OUT_OF_LINE struct command_slot *command_counter_begin_slowly(struct command_counter *counter,
                                                              const char *name) {
    struct command_slot *slot = counter->running = find_slot(counter, name);
    if (!slot) return NULL;
    counter_add(&slot->figures[COMMAND_CALLS], 1);
    uint64_t calls = counter_read(&slot->figures[COMMAND_CALLS]);
    if (calls < slot->next_timed_call) return NULL;
    uint64_t usual_ns = counter_read(&slot->figures[COMMAND_NS]) / calls;
    uint64_t stride =
        size_min(size_min(calls / CALLS_PER_STRIDE, NS_PER_TIMING / (usual_ns + 1)), LONGEST_STRIDE);
    /* With a constant stride, the timed call could be at the same position in every pipeline. */
    slot->stride = 1 + stride / 2 + (calls * GOLDEN_RATIO >> 32) % (stride + 1);
    slot->next_timed_call = calls + slot->stride;
    return start_timing(slot);
}

struct command_slot *command_counter_resume(struct command_counter *counter, const char *name) {
    struct command_slot *slot = counter->running = find_slot(counter, name);
    if (!slot) return NULL;
    slot->stride = 1;
    return start_timing(slot);
}

OUT_OF_LINE void command_counter_add_time(struct command_slot *slot) {
    int64_t took_ns = clock_monotonic_ns() - slot->started_ns;
    if (took_ns > 0) counter_add(&slot->figures[COMMAND_NS], (uint64_t)took_ns * slot->stride);
}

void command_counter_take_back(struct command_counter *counter, const char *name) {
    struct command_slot *slot = find_slot(counter, name);
    if (slot && counter_read(&slot->figures[COMMAND_CALLS]))
        counter_add(&slot->figures[COMMAND_CALLS], (uint64_t)-1);
}

void command_counter_reject(struct command_counter *counter, const char *name) {
    struct command_slot *slot = find_slot(counter, name);
    if (slot) counter_add(&slot->figures[COMMAND_REJECTED], 1);
}
