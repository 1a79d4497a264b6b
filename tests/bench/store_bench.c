/* Times the store with no sockets in the way. Prints JSON: the nanoseconds that a thread takes for one
 * operation, for GET and SET, batched and singly: alone, beside another on its store, and beside one that has
 * another store. Those three take turns, so that they share the machine's noise. */
#include <pthread.h>
#include <sched.h>
#include <stdio.h>
#include <stdlib.h>

#include "base/clock.h"
#include "base/compiler.h"
#include "base/number.h"
#include "random.h"
#include "store/store.h"

enum { KEY_BYTES = 20, VALUE_BYTES = 32, BATCH = 32, TTL_MS = 3600 * MS_PER_SECOND, MOST_THREADS = 2 };
enum { TURNS = 15 };

struct trial {
    const char *name;
    bool writes, prefetches;
};

struct worker {
    struct store *store;
    struct trial trial;
    uint64_t keys, batches, seed;
    pthread_barrier_t *start;
    pthread_t thread;
    int64_t elapsed_ns;
};

static _Noreturn void quit(const char *reason) {
    (void)fprintf(stderr, "store_bench: %s\n", reason);
    _Exit(EXIT_FAILURE);
}

static struct store_access *attach(struct store *store) {
    struct store_access *access = store ? store_attach(store) : NULL;
    if (!access) quit("out of memory");
    return access;
}

/* A key starts with its number, and its value starts with the key. */
static void spell_key(char name[KEY_BYTES], uint64_t number) {
    memset(name, 'k', KEY_BYTES);
    memcpy(name, &number, sizeof number);
}

static void set(struct store_access *access, const struct store_key *key) {
    char value[VALUE_BYTES] = {0};
    memcpy(value, key->name.data, KEY_BYTES);
    struct store_metadata metadata = {.deadline_ms = store_now_ms(access) + TTL_MS};
    store_lock(access, key);
    enum store_result result =
        store_put(access, key, (struct bytes){value, sizeof value}, metadata, CAUSE_SET);
    store_unlock(access);
    if (result != STORE_OK) quit("the store refused a write");
}

static void get(struct store_access *access, const struct store_key *key) {
    struct store_item item;
    store_lock(access, key);
    bool right = store_get(access, key, STORE_READ, &item) && item.value.length == VALUE_BYTES &&
                 memcmp(item.value.data, key->name.data, KEY_BYTES) == 0;
    store_unlock(access);
    if (!right) quit("a value is missing or wrong");
}

static void run_batch(struct store_access *access, const struct worker *worker, uint64_t *random) {
    char names[BATCH][KEY_BYTES];
    struct store_key keys[BATCH];
    for (size_t i = 0; i < BATCH; i++) spell_key(names[i], random_below(random, worker->keys));

    store_tick(access);
    size_t step = worker->trial.prefetches ? BATCH : 1;
    for (size_t first = 0; first < BATCH; first += step) {
        for (size_t i = first; i < first + step; i++)
            keys[i] = store_key(access, 0, (struct bytes){names[i], KEY_BYTES});
        if (worker->trial.prefetches) store_prefetch(access, keys, BATCH);
        for (size_t i = first; i < first + step; i++) (worker->trial.writes ? set : get)(access, &keys[i]);
    }
}

static void *work(void *argument) {
    struct worker *worker = argument;
    struct store_access *access = attach(worker->store);
    uint64_t random = random_scramble(worker->seed);
    pthread_barrier_wait(worker->start);
    int64_t start_ns = clock_monotonic_ns();
    for (uint64_t i = 0; i < worker->batches; i++) run_batch(access, worker, &random);
    worker->elapsed_ns = clock_monotonic_ns() - start_ns;
    store_detach(access);
    return NULL;
}

/* The CPUs that this process may use, up to MOST_THREADS of them, each in a set of its own. */
static unsigned find_cpus(cpu_set_t cpus[MOST_THREADS]) {
    cpu_set_t allowed;
    if (sched_getaffinity(0, sizeof allowed, &allowed) != 0) quit("cannot read the CPU affinity");
    unsigned count = 0;
    for (size_t cpu = 0; cpu < CPU_SETSIZE && count < MOST_THREADS; cpu++) {
        if (!CPU_ISSET(cpu, &allowed)) continue;
        CPU_ZERO(&cpus[count]);
        CPU_SET(cpu, &cpus[count]);
        count++;
    }
    return count;
}

static void start_worker(struct worker *worker, const cpu_set_t *cpu) {
    pthread_attr_t attributes;
    if (pthread_attr_init(&attributes) != 0 ||
        pthread_attr_setaffinity_np(&attributes, sizeof *cpu, cpu) != 0 ||
        pthread_create(&worker->thread, &attributes, work, worker) != 0)
        quit("cannot start a thread");
    pthread_attr_destroy(&attributes);
}

/* Every thread does all of the model's batches. The slowest one's time counts. Without a second store, there
 * is no second thread. */
static double time_operation_ns(struct worker model, const cpu_set_t *cpus, struct store *second_store) {
    unsigned threads = second_store ? 2 : 1;
    pthread_barrier_t start;
    if (pthread_barrier_init(&start, NULL, threads) != 0) quit("cannot make a barrier");
    struct worker workers[MOST_THREADS];
    for (unsigned i = 0; i < threads; i++) {
        workers[i] = model;
        if (i > 0) workers[i].store = second_store;
        workers[i].start = &start;
        workers[i].seed += i;
        start_worker(&workers[i], &cpus[i]);
    }
    int64_t slowest_ns = 0;
    for (unsigned i = 0; i < threads; i++) {
        pthread_join(workers[i].thread, NULL);
        if (workers[i].elapsed_ns > slowest_ns) slowest_ns = workers[i].elapsed_ns;
    }
    pthread_barrier_destroy(&start);
    return (double)slowest_ns / (double)(model.batches * BATCH);
}

static struct store *create_filled_store(uint64_t keys) {
    struct store *store =
        store_create((struct store_limits){.eviction = EVICTION_ADAPTIVE}, (struct store_clock){0});
    struct store_access *access = attach(store);
    store_tick(access);
    for (uint64_t number = 0; number < keys; number++) {
        char name[KEY_BYTES];
        spell_key(name, number);
        struct store_key key = store_key(access, 0, (struct bytes){name, sizeof name});
        set(access, &key);
    }
    store_detach(access);
    return store;
}

static bool parse_count(const char *text, uint64_t *count) {
    return number_parse_unsigned(bytes_of(text), count) && *count > 0 && *count <= UINT32_MAX;
}

int main(int argc, char **argv) {
    static const struct trial trials[] = {
        {"get-batched", false, true},
        {"get-single", false, false},
        {"set-batched", true, true},
        {"set-single", true, false},
    };
    uint64_t keys = 0;
    uint64_t operations = 0;
    if (argc != 3 || !parse_count(argv[1], &keys) || !parse_count(argv[2], &operations))
        quit("usage: store_bench KEYS OPERATIONS_PER_THREAD (both from 1 to 4294967295)");

    cpu_set_t cpus[MOST_THREADS];
    size_t setups = find_cpus(cpus) > 1 ? 3 : 1;
    struct worker model = {
        .store = create_filled_store(keys), .keys = keys, .batches = operations / TURNS / BATCH + 1};
    struct store *second_stores[] = {NULL, model.store, create_filled_store(keys)};
    for (size_t i = 0; i < COUNT_OF(trials); i++) {
        model.trial = trials[i];
        printf("%c\"%s\":", i ? ',' : '{', trials[i].name);
        for (int turn = 0; turn < TURNS; turn++) {
            putchar(turn ? ',' : '[');
            for (size_t setup = 0; setup < setups; setup++) {
                model.seed += MOST_THREADS;
                printf("%c%.2f", setup ? ',' : '[', time_operation_ns(model, cpus, second_stores[setup]));
            }
            putchar(']');
        }
        putchar(']');
    }
    puts("}");
    store_destroy(second_stores[1]);
    store_destroy(second_stores[2]);
    return EXIT_SUCCESS;
}
