/* The load generator. It prints "measuring" once it has warmed up, and one line of JSON at the end. */
#include <inttypes.h>
#include <stdlib.h>
#include <time.h>

#include "base/clock.h"
#include "driver.h"

enum { EXIT_USAGE = 2, LONGEST_TICK_NS = 10000000 };

static volatile sig_atomic_t interrupted;

static void interrupt(int signal_number) {
    (void)signal_number;
    interrupted = 1;
}

/* User and system time of all the server's threads; 0 without --server-pid. The kernel counts a running
 * thread's time only at a tick, so this waits for one. */
static bool read_server_cpu(const struct options *options, int64_t *cpu_ns, struct failure *failure) {
    clockid_t clock = 0;
    struct timespec used = {0};
    if (options->server_pid) nanosleep(&(struct timespec){.tv_nsec = LONGEST_TICK_NS}, NULL);
    if (options->server_pid &&
        (clock_getcpuclockid((pid_t)options->server_pid, &clock) != 0 || clock_gettime(clock, &used) != 0))
        return failure_set(failure, "cannot read the CPU clock of process %" PRIu64, options->server_pid);
    *cpu_ns = (int64_t)used.tv_sec * MS_PER_SECOND * NS_PER_MS + used.tv_nsec;
    return true;
}

static void print_figures(const struct counter *counter, int64_t elapsed_ns, int64_t server_cpu_ns) {
    const struct histogram *round_trip = &counter->batch_round_trip;
    const struct {
        const char *name;
        uint64_t value;
    } figures[] = {
        {"requests", counter->requests},
        {"hits", counter->hits},
        {"misses", counter->misses},
        {"hit_bytes", counter->hit_bytes},
        {"stored", counter->stored},
        {"refused", counter->refused},
        {"elapsed_ns", (uint64_t)elapsed_ns},
        {"server_cpu_ns", (uint64_t)server_cpu_ns},
        {"p50_ns", histogram_percentile_ns(round_trip, 0.5)},
        {"p99_ns", histogram_percentile_ns(round_trip, 0.99)},
        {"p999_ns", histogram_percentile_ns(round_trip, 0.999)},
        {"worst_ns", round_trip->worst_ns},
    };
    for (size_t i = 0; i < COUNT_OF(figures); i++)
        printf("%c\"%s\":%" PRIu64, i == 0 ? '{' : ',', figures[i].name, figures[i].value);
    puts("}");
}

static bool warm_up(struct driver *driver, const struct options *options, struct failure *failure) {
    struct counter unused = {0};
    struct driver_goal goal = {
        .requests = options->warm_up, .deadline_ns = INT64_MAX, .interrupted = &interrupted};
    return driver_run(driver, goal, &unused, failure);
}

static bool measure(struct driver *driver, const struct options *options, struct failure *failure) {
    struct counter counter = {0};
    int64_t cpu_before_ns = 0;
    int64_t cpu_after_ns = 0;
    if (!read_server_cpu(options, &cpu_before_ns, failure)) return false;
    puts("measuring");
    (void)fflush(stdout);
    int64_t start_ns = clock_monotonic_ns();
    struct driver_goal goal = {
        .requests = options->requests ? options->requests : UINT64_MAX,
        .deadline_ns =
            options->duration_ms ? start_ns + (int64_t)options->duration_ms * NS_PER_MS : INT64_MAX,
        .interrupted = &interrupted,
        .rate = options->rate,
    };
    if (!driver_run(driver, goal, &counter, failure)) return false;
    int64_t elapsed_ns = clock_monotonic_ns() - start_ns;
    if (!read_server_cpu(options, &cpu_after_ns, failure)) return false;
    print_figures(&counter, elapsed_ns, cpu_after_ns - cpu_before_ns);
    return true;
}

static bool run(const struct options *options, struct failure *failure) {
    struct workload workload;
    if (!workload_init(&workload, options)) return failure_set(failure, "out of memory");
    struct driver *driver = driver_create(&workload, failure);
    bool done = driver && warm_up(driver, options, failure) && measure(driver, options, failure);
    if (driver) driver_destroy(driver);
    workload_free(&workload);
    return done;
}

int main(int argc, char **argv) {
    if (argc == 2 && strcmp(argv[1], "--help") == 0) {
        options_print_usage(stdout);
        return EXIT_SUCCESS;
    }
    struct options options;
    struct failure failure;
    if (!options_parse(&options, argc, argv, &failure)) {
        (void)fprintf(stderr, "load: %s (see --help)\n", failure.text);
        return EXIT_USAGE;
    }
    sigaction(SIGINT, &(struct sigaction){.sa_handler = interrupt}, NULL);
    if (run(&options, &failure)) return EXIT_SUCCESS;
    (void)fprintf(stderr, "load: %s\n", failure.text);
    return EXIT_FAILURE;
}
