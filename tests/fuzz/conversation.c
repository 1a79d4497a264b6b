#include "conversation.h"

#include <stdlib.h>
#include <xxhash.h>

#include "base/arithmetic.h"
#include "config/defaults.h"
#include "fuzz.h"
#include "service/live_settings.h"
#include "store/collections.h"
#include "store/shard/state.h"

enum {
    FILLER_BYTES = 20000,
    MOST_FILLERS = 16,
    MOST_VALUE_BYTES = 100 << 10,
    MOST_REPLY_BYTES = 64 << 20,
    PAUSE_AT_BYTES = 512,
    MOST_TURNS = 100000, /* more than that, and the session is going round in circles */
    MOST_COPIED_BYTES = 512,
    HOUR_MS = 3600000,
};

struct speaker {
    struct session session;
    const struct session_dialect *dialect;
    struct buffer input;
    bool connected, input_ended;
};

struct cache {
    struct settings_port guarded_settings;
    struct live_settings live;
    struct service service;
    struct executor executor;
    struct speaker speakers[2];
    struct buffer replies;
    unsigned inputs_left; /* before it is made anew */
    int64_t input_began_ms;
};

struct outcome {
    uint64_t digest, evictions;
    const struct cache *cache;
};

/* ---- The cache ---- */

static void list_settings(struct settings_port *port,
                          void (*visit)(void *context, const char *name, struct bytes value), void *context) {
    struct settings_port *real = &CONTAINER_OF(port, struct cache, guarded_settings)->live.port;
    real->each(real, visit, context);
}

/* With no bound on a value, one SETRANGE would rightly take a gigabyte. */
static bool set_settings(struct settings_port *port, struct store_access *access, const struct bytes *pairs,
                         size_t pair_count, struct failure *failure) {
    struct cache *cache = CONTAINER_OF(port, struct cache, guarded_settings);
    struct live_settings *live = &cache->live;
    bool is_set = live->port.set(&live->port, access, pairs, pair_count, failure);
    if (is_set) cache->inputs_left = 0;
    struct bytes bound[] = {bytes_of("max_value_size"), bytes_of("100k")};
    if (live->current.max_value_size > MOST_VALUE_BYTES)
        REQUIRE(live->port.set(&live->port, access, bound, 1, failure));
    return is_set;
}

static const struct settings *small_settings(void) {
    static struct settings settings;
    if (settings.max_memory) return &settings;
    settings_set_defaults(&settings);
    settings.max_memory = 1 << 20;
    settings.max_value_size = MOST_VALUE_BYTES;
    settings.max_client_buffers = 4 << 20;
    return &settings;
}

static void start_cache(struct cache *cache) {
    fuzz_clock_reset();
    fuzz_clock_begin_input();
    struct store *store = store_create(live_settings_store_limits(small_settings()), (struct store_clock){0});
    REQUIRE(store);
    cache->guarded_settings = (struct settings_port){list_settings, set_settings};
    service_init(&cache->service, store, &cache->guarded_settings);
    live_settings_init(&cache->live, &cache->service, small_settings());
    REQUIRE(executor_start(&cache->executor, &cache->service));
    cache->replies = (struct buffer){.limit = MOST_REPLY_BYTES};
    cache->inputs_left = INPUTS_PER_STORE;
}

static void stop_cache(struct cache *cache) {
    struct store *store = cache->service.store;
    buffer_free(&cache->replies);
    executor_stop(&cache->executor);
    live_settings_destroy(&cache->live);
    service_destroy(&cache->service);
    store_destroy(store);
}

static bool may_suggest;

const struct command *__real_lookup_suggestion(struct bytes name);
const struct command *__wrap_lookup_suggestion(struct bytes name);

/* Most of a mutated input is unknown commands, so only one in some inputs gets the slow search for a near
 * one. */
const struct command *__wrap_lookup_suggestion(struct bytes name) {
    if (!may_suggest) return NULL;
    may_suggest = false;
    return __real_lookup_suggestion(name);
}

/* Tokens, versions and clients count from 1 again, so that an input can name them, and chance starts over. */
static struct cache *empty_cache(void) {
    static struct cache cache;
    if (cache.inputs_left == 0) {
        if (cache.service.store) stop_cache(&cache);
        start_cache(&cache);
    }
    cache.inputs_left--;
    cache.service.flush_at_ms = STORE_NEVER;
    fuzz_clock_begin_input();
    cache.input_began_ms = executor_tick(&cache.executor);
    store_clear(cache.executor.access, STORE_ALL_DATABASES);
    while (!store_settle(cache.executor.access, 1)) continue;
    cache.service.store->last_token = cache.service.store->last_version = cache.service.clients.last_id = 0;
    cache.executor.access->random = 0;
    return &cache;
}

/* ---- Clients ---- */

/* Both clients are run after every step anyway. */
static void ignore_wake(struct client *client) {
    (void)client;
}

static void connect_speaker(struct cache *cache, struct speaker *speaker) {
    if (speaker->connected) return;
    *speaker = (struct speaker){.dialect = speaker->dialect, .connected = true};
    session_start(&speaker->session, &cache->executor, speaker->dialect, "127.0.0.1:50000", "127.0.0.1:7411",
                  ignore_wake);
}

static void disconnect_speaker(struct speaker *speaker) {
    if (speaker->connected) session_end(&speaker->session);
    speaker->connected = false;
    buffer_free(&speaker->input);
}

static enum session_status run_turn(struct cache *cache, struct speaker *speaker,
                                    struct request_input *input) {
    buffer_clear(&cache->replies);
    struct session_turn turn = {.input = *input, .out = &cache->replies, .pause_at_bytes = PAUSE_AT_BYTES};
    enum session_status status = session_run(&speaker->session, &turn);
    REQUIRE(turn.input.bytes.length <= input->bytes.length);
    REQUIRE(turn.input.bytes.data + turn.input.bytes.length == input->bytes.data + input->bytes.length);
    *input = turn.input;
    if (cache->replies.failed) return SESSION_DONE;
    struct bytes replies = buffer_contents(&cache->replies);
    bool is_binary = speaker->dialect == &memcached_dialect && speaker->session.memcached_parser.is_binary;
    REQUIRE(status != SESSION_IDLE || is_binary || replies.length == 0 ||
            replies.data[replies.length - 1] == '\n');
    return status;
}

/* Short input is copied to memory of just its size, where ASan sees a read past either end. */
static void run_speaker(struct cache *cache, struct speaker *speaker) {
    if (speaker->session.client.killed) disconnect_speaker(speaker);
    if (!speaker->connected) return;
    struct request_input input = {buffer_contents(&speaker->input), speaker->input_ended};
    char *copy =
        input.bytes.length && input.bytes.length <= MOST_COPIED_BYTES ? malloc(input.bytes.length) : NULL;
    if (copy) input.bytes.data = memcpy(copy, input.bytes.data, input.bytes.length);
    enum session_status status = SESSION_BUSY;
    for (int turns = 0; status == SESSION_BUSY; turns++) {
        REQUIRE(turns < MOST_TURNS);
        status = run_turn(cache, speaker, &input);
    }
    free(copy);
    buffer_consume(&speaker->input, buffer_length(&speaker->input) - input.bytes.length);
    session_charge(&speaker->session, 0);
    if (status == SESSION_DONE) disconnect_speaker(speaker);
}

static void run_both(struct cache *cache, size_t first) {
    for (size_t i = 0; i < 3; i++) run_speaker(cache, &cache->speakers[(first + i) % 2]);
}

/* With no `piece_bytes`, the text waits for the next run. */
static void say(struct cache *cache, struct speaker *speaker, struct bytes text, size_t piece_bytes) {
    while (text.length && speaker->connected && !speaker->input_ended) {
        size_t length = piece_bytes ? size_min(piece_bytes, text.length) : text.length;
        buffer_append(&speaker->input, text.data, length);
        text = (struct bytes){text.data + length, text.length - length};
        if (piece_bytes) run_speaker(cache, speaker);
    }
}

/* ---- The script ---- */

static struct bytes filler(void) {
    static char letters[FILLER_BYTES];
    if (!letters[0]) memset(letters, 'x', sizeof letters);
    return (struct bytes){letters, sizeof letters};
}

static void pass_time(struct cache *cache, int64_t duration_ms) {
    fuzz_clock_advance(duration_ms);
    executor_tick(&cache->executor);
    if (cache->executor.options.sweep_interval_ms) store_sweep(cache->executor.access, 1, &(uint64_t){0});
    if (duration_ms == HOUR_MS) store_tidy(cache->executor.access, 1);
}

/* Returns who speaks next. */
static size_t act(struct cache *cache, size_t current, char mark) {
    run_both(cache, current);
    if (mark == 'c') connect_speaker(cache, &cache->speakers[current = !current]);
    if (mark == 'e') cache->speakers[current].input_ended = true;
    if (mark == 't' || mark == 'T') pass_time(cache, mark == 't' ? 1000 : HOUR_MS);
    run_both(cache, current);
    return current;
}

static void play(struct cache *cache, struct script script, bool with_cuts) {
    size_t current = 0, fillers = 0, uncut = with_cuts ? SIZE_MAX : 0, piece_bytes = uncut;
    connect_speaker(cache, &cache->speakers[current]);
    for (struct marked_text step; script_next(&script, &step);) {
        if (step.mark && strchr("cetT", step.mark)) current = act(cache, current, step.mark);
        if (with_cuts && step.mark >= '0' && step.mark <= '9')
            piece_bytes = step.mark == '0' ? uncut : (size_t)(step.mark - '0');
        if (step.mark == 'x' && fillers++ < MOST_FILLERS)
            say(cache, &cache->speakers[current], filler(), uncut);
        say(cache, &cache->speakers[current], step.text, piece_bytes);
    }
    act(cache, current, 'e');
    for (size_t i = 0; i < 2; i++) disconnect_speaker(&cache->speakers[i]);
}

static enum store_visit add_to_digest(void *context, const struct store_item *item) {
    struct outcome *outcome = context;
    int64_t deadline_ms = item->metadata.deadline_ms;
    uint64_t hash = deadline_ms == STORE_NEVER ? 0 : (uint64_t)(deadline_ms - outcome->cache->input_began_ms);
    hash ^= item->metadata.flags ^ item->database;
    hash = XXH3_64bits_withSeed(item->key.data, item->key.length, hash);
    outcome->digest += XXH3_64bits_withSeed(item->value.data, item->value.length, hash + item->type);
    if (item->type == ITEM_STRING) return STORE_KEEP;
    struct collection collection;
    store_open_item(outcome->cache->executor.access, item, &collection);
    struct collection_cursor cursor;
    collection_seek(&collection, 0, &cursor);
    for (size_t rank = 0; rank < collection.count; rank++) {
        struct bytes cell = cell_at(item->type, collection_next_cell(&cursor));
        outcome->digest += XXH3_64bits_withSeed(cell.data, cell.length, hash + rank);
    }
    return STORE_KEEP;
}

/* With the clients gone, nothing may be held for them. */
static struct outcome inspect(struct cache *cache) {
    struct store_stats stats;
    store_get_stats(cache->executor.access, &stats);
    struct clients_stats clients = clients_get_stats(&cache->service.clients);
    REQUIRE(stats.waiters == 0 && clients.subscribers == 0 && clients.held_bytes == 0);
    struct store_limits limits = store_get_limits(cache->service.store);
    REQUIRE(limits.eviction == EVICTION_NONE || !limits.max_items || stats.items <= limits.max_items);

    struct outcome outcome = {.evictions = stats.counters[COUNTER_EVICTIONS], .cache = cache};
    struct store_scan scan = {
        .end = STORE_SCAN_END, .database = STORE_ALL_DATABASES, .visit = add_to_digest, .context = &outcome};
    while (stats.items && store_scan(cache->executor.access, &scan, 1000)) continue;
    return outcome;
}

static struct outcome converse(const struct session_dialect *dialect, struct bytes script, bool with_cuts) {
    struct cache *cache = empty_cache();
    cache->speakers[0] = (struct speaker){.dialect = dialect};
    cache->speakers[1] = (struct speaker){.dialect = &redis_dialect};
    may_suggest = script.length % 8 == 0;
    play(cache, (struct script){.rest = script}, with_cuts);
    struct outcome outcome = inspect(cache);
    if (outcome.evictions) cache->inputs_left = 0;
    return outcome;
}

static bool has_pieces(struct script script) {
    for (struct marked_text step; script_next(&script, &step);)
        if (step.mark >= '0' && step.mark <= '9') return true;
    return false;
}

void conversation_fuzz(const struct session_dialect *dialect, struct bytes script) {
    struct outcome cut = converse(dialect, script, true);
    /* The choice of what to evict has some chance in it, and scripts may be left from earlier inputs. */
    if (fuzz_script_has_run() || cut.evictions || !has_pieces((struct script){.rest = script})) return;
    struct outcome whole = converse(dialect, script, false);
    REQUIRE(fuzz_script_has_run() || whole.evictions || cut.digest == whole.digest);
}
