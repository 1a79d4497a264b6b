/* /api/items: a page of keys. The walk runs in slices between other requests, and stops when its time is up.
 * It takes a batch of candidates from the store, and then sifts them by the pattern with no lock held. */
#include <inttypes.h>
#include <stdlib.h>

#include "base/arithmetic.h"
#include "base/clock.h"
#include "base/glob.h"
#include "base/scan_cursor.h"
#include "http/encoding.h"
#include "http/routes.h"
#include "http/text.h"
#include "service/stats.h"
#include "store/collections.h"

enum {
    DEFAULT_LIMIT = 50,
    LARGEST_LIMIT = 1000,
    FULL_PAGE_BYTES = 1 << 20,
    FULL_PAGE_SHARE = 8, /* of max_client_buffers, if that is less */
    LISTING_SLICE_NS = NS_PER_MS,
    MOST_WORK_NS = 200 * NS_PER_MS, /* of CPU time, so that a busy machine gives the same pages */
    MOST_WAIT_MS = 2000,
    QUICK_BATCH_NS = LISTING_SLICE_NS / 10,
    LARGEST_EFFORT = 256,
    GLOB_EFFORT = 4 << 10,
};

struct listing {
    struct http_task task;
    struct pattern pattern;
    int database;
    uint64_t limit, total;
    size_t full_page_bytes;
    uint64_t cursor;               /* by rank, the matches to pass over; in a scan, the next position */
    struct store_ranking *ranking; /* NULL in a scan */
    uint64_t passed_over;
    uint64_t scan_width; /* the most positions that a batch takes */
    size_t effort;       /* about how many items a batch looks at */
    int64_t now_ms, ends_ms, worked_ns;

    struct buffer candidates;      /* of the last batch: each a struct candidate and its key */
    struct glob_progress progress; /* in the first of them */
    struct scan_batch {
        uint64_t end, row_count_before;
        size_t length_before;
    } batch; /* in a scan: the batch that the candidates came from */
    bool has_advanced;
    struct buffer rows; /* the answer so far */
    uint64_t row_count, examined;
    bool overflowed; /* there was a match that the page had no room for */
    bool reached_end;
};

struct candidate {
    size_t key_length, value_length;
    int64_t deadline_ms;
    enum item_type type;
};

static struct bytes pattern_of(const struct listing *listing) {
    return listing->pattern.length ? (struct bytes){listing->pattern.text, listing->pattern.length}
                                   : bytes_of("*");
}

static void append_row(struct listing *listing, struct bytes key, const struct candidate *item) {
    struct buffer *rows = &listing->rows;
    buffer_append_text(rows, listing->row_count++ ? ",{" : "{");
    json_append_key(rows, key);
    if (item->type != ITEM_STRING) buffer_printf(rows, ",\"type\":\"%s\"", item_type_name(item->type));
    buffer_printf(rows, ",\"size\":%zu,\"ttl_ms\":", item->value_length);
    if (item->deadline_ms == STORE_NEVER) {
        buffer_append_text(rows, "null}");
    } else {
        buffer_printf(rows, "%" PRId64 "}", item->deadline_ms - listing->now_ms);
    }
}

static bool is_full(const struct listing *listing) {
    return listing->row_count >= listing->limit || buffer_length(&listing->rows) >= listing->full_page_bytes;
}

/* A pattern can be slow on long keys. So under the shard's lock, a key is dropped only if a glance shows that
 * it cannot match. */
static enum store_visit visit(void *context, const struct store_item *item) {
    struct listing *listing = context;
    struct candidate candidate = {item->key.length, store_item_bytes(item), item->metadata.deadline_ms,
                                  item->type};
    listing->examined++;
    if (item->database == listing->database && glob_glance(pattern_of(listing), item->key) != GLOB_DIFFERS &&
        buffer_reserve(&listing->candidates, sizeof candidate + item->key.length)) {
        buffer_append(&listing->candidates, &candidate, sizeof candidate);
        buffer_append_bytes(&listing->candidates, item->key);
    }
    return STORE_KEEP;
}

static void take_match(struct listing *listing, struct bytes key, const struct candidate *candidate) {
    /* Keys that share one position cannot be parted by a cursor. */
    bool must_fit = listing->scan_width == 1;
    if (listing->ranking && listing->passed_over < listing->cursor) {
        listing->passed_over++;
    } else if (is_full(listing) && !must_fit) {
        listing->overflowed = true;
    } else {
        append_row(listing, key, candidate);
    }
}

static bool is_sifting(const struct listing *listing) {
    return buffer_length(&listing->candidates) > 0;
}

/* False if a key takes long, and the next call must go on with it. */
static bool sift_candidates(struct listing *listing) {
    struct buffer *candidates = &listing->candidates;
    listing->rows.failed |= candidates->failed;
    while (buffer_length(candidates)) {
        struct candidate candidate;
        const char *at = candidates->memory + candidates->start;
        memcpy(&candidate, at, sizeof candidate);
        struct bytes key = {at + sizeof candidate, candidate.key_length};
        enum glob_result result =
            listing->overflowed ? GLOB_DIFFERS
                                : glob_advance(&listing->progress, pattern_of(listing), key, GLOB_EFFORT);
        if (result == GLOB_UNDECIDED) return false;
        if (result == GLOB_MATCHES) take_match(listing, key, &candidate);
        listing->progress = (struct glob_progress){0};
        buffer_consume(candidates, sizeof candidate + key.length);
    }
    return true;
}

/* Both of these return false once the page is complete. */
static bool advance_by_rank(struct store_access *access, struct listing *listing) {
    for (size_t i = 0; i < listing->effort; i++) {
        if (!is_sifting(listing))
            listing->reached_end = !store_ranking_next(access, listing->ranking, visit, listing);
        if (!sift_candidates(listing)) return true;
        if (listing->reached_end || listing->overflowed) return false;
    }
    return true;
}

static void scan_for_candidates(struct store_access *access, struct listing *listing) {
    struct store_scan scan = {.cursor = listing->cursor,
                              .end = scan_round_position(listing->cursor, listing->scan_width),
                              .database = listing->database,
                              .visit = visit,
                              .context = listing};
    store_scan(access, &scan, listing->effort);
    listing->batch = (struct scan_batch){scan.cursor, listing->row_count, buffer_length(&listing->rows)};
}

static void take_batch_back(struct listing *listing) {
    buffer_truncate(&listing->rows, listing->batch.length_before);
    listing->row_count = listing->batch.row_count_before;
}

/* A batch's keys come in no order, so a page cannot end within a batch. A batch that finds too much is taken
 * back, and tried again at half the width. */
static bool advance_by_scan(struct store_access *access, struct listing *listing) {
    if (!is_sifting(listing)) scan_for_candidates(access, listing);
    if (!sift_candidates(listing)) return true;
    if (listing->overflowed) {
        take_batch_back(listing);
        listing->overflowed = false;
        listing->scan_width = (listing->batch.end - listing->cursor + 1) / 2;
        return true;
    }
    listing->cursor = listing->batch.end;
    listing->has_advanced = true;
    listing->reached_end = listing->cursor == STORE_SCAN_END;
    return !listing->reached_end && !is_full(listing);
}

/* Other HTTP clients wait for a batch, so batches grow only while they are quick. */
static bool walk_for_a_slice(struct store_access *access, struct listing *listing) {
    int64_t started_ns = clock_monotonic_ns();
    for (int64_t before_ns = started_ns; before_ns - started_ns < LISTING_SLICE_NS;) {
        bool was_sifting = is_sifting(listing);
        if (!(listing->ranking ? advance_by_rank(access, listing) : advance_by_scan(access, listing)))
            return false;
        if (listing->rows.failed) return false;
        int64_t after_ns = clock_monotonic_ns();
        bool was_quick = !was_sifting && !is_sifting(listing) && after_ns - before_ns < QUICK_BATCH_NS;
        listing->effort =
            was_quick ? size_min(2 * listing->effort, LARGEST_EFFORT) : (listing->effort + 1) / 2;
        before_ns = after_ns;
    }
    return true;
}

static void respond_with_page(struct http_connection *connection, struct listing *listing, bool timed_out) {
    struct buffer *body = &listing->rows;
    /* A walk by rank starts from the top each time, so asking again would get no further. */
    if (listing->reached_end || (listing->ranking && timed_out)) {
        buffer_append_text(body, "],\"next\":null");
    } else {
        buffer_printf(body, "],\"next\":%" PRIu64,
                      listing->ranking ? listing->cursor + listing->row_count
                                       : scan_cursor_at(listing->cursor));
    }
    if (!listing->ranking)
        buffer_printf(body, ",\"progress\":%.4f",
                      listing->reached_end ? 1 : (double)listing->cursor / (double)STORE_SCAN_END);
    enum eviction eviction = store_get_limits(connection->site->executor.service->store).eviction;
    buffer_printf(
        body, ",\"timed_out\":%s,\"examined\":%" PRIu64 ",\"total\":%" PRIu64 ",\"eviction\":\"%s\"}\n",
        timed_out ? "true" : "false", listing->examined, listing->total, service_eviction_name(eviction));
    respond_with(connection, TYPE_JSON, body);
}

static void resume(struct http_connection *connection) {
    struct listing *listing = CONTAINER_OF(connection->task, struct listing, task);
    struct store_access *access = connection->site->executor.access;
    listing->now_ms = executor_tick(&connection->site->executor);
    int64_t before_ns = clock_thread_cpu_ns();
    bool goes_on = !listing->reached_end && walk_for_a_slice(access, listing);
    listing->worked_ns += clock_thread_cpu_ns() - before_ns;
    bool has_time = listing->worked_ns < MOST_WORK_NS && listing->now_ms < listing->ends_ms;
    /* A scan always finishes its first batch, which is the smallest. Otherwise the client would ask again
     * with the same cursor, and get no further. */
    if (goes_on && (has_time || (!listing->ranking && !listing->has_advanced))) {
        http_connection_resume_after(connection, 0);
        return;
    }
    if (!listing->ranking && is_sifting(listing)) take_batch_back(listing);
    respond_with_page(connection, listing, goes_on);
}

static void end(struct http_connection *connection) {
    struct listing *listing = CONTAINER_OF(connection->task, struct listing, task);
    store_ranking_destroy(listing->ranking);
    buffer_free(&listing->candidates);
    buffer_free(&listing->rows);
    free(listing);
}

static bool read_order(const struct url *url, struct listing *listing, struct refusal *refusal) {
    struct bytes order = url_text(url, "order");
    if (text_is(order, "scan")) return true;
    if (order.data && !text_is(order, "rank"))
        return refusal_set(refusal, STATUS_BAD_REQUEST, "order is rank or scan, not '%.*s'", QUOTED(order));
    listing->ranking = store_ranking_create();
    return listing->ranking || refusal_for_memory(refusal);
}

bool route_items(struct http_connection *connection, const struct url *url, struct refusal *refusal) {
    size_t budget = connection->site->executor.options.max_client_buffers;
    struct listing *listing = malloc(sizeof *listing);
    if (!listing) return refusal_for_memory(refusal);
    *listing = (struct listing){.task = {resume, end},
                                .limit = DEFAULT_LIMIT,
                                .scan_width = STORE_SCAN_END,
                                .effort = 1,
                                .full_page_bytes = size_min(FULL_PAGE_BYTES, budget / FULL_PAGE_SHARE),
                                .candidates.payer = &connection->payer,
                                .rows.payer = &connection->payer,
                                .ends_ms = clock_monotonic_ms() + MOST_WAIT_MS};
    connection->task = &listing->task;
    if (!url_database(url, &listing->database, refusal) || !url_pattern(url, &listing->pattern, refusal) ||
        !url_number(url, "limit", 1, LARGEST_LIMIT, &listing->limit, refusal) ||
        !url_number(url, "cursor", 0, STORE_SCAN_END - 1, &listing->cursor, refusal) ||
        !read_order(url, listing, refusal))
        return false;
    if (!listing->ranking) listing->cursor = scan_position_of(listing->cursor);
    struct store_stats stats;
    store_get_stats(connection->site->executor.access, &stats);
    listing->total = stats.database_items[listing->database];
    listing->reached_end = listing->total == 0;
    buffer_append_text(&listing->rows, "{\"items\":[");
    resume(connection);
    return true;
}
