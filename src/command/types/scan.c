/* Commands that go over many keys. They work in slices, and other clients are served in between. */
#include <stdlib.h>

#include "base/clock.h"
#include "base/glob.h"
#include "base/scan_cursor.h"
#include "command/operation.h"
#include "command/types/handlers.h"
#include "store/fetch.h"

enum { ITEMS_PER_CLOCK_READING = 128, GLOB_EFFORT_PER_CLOCK_READING = 16 << 10, MOST_ATTEMPTS = 4 };

/* How far a walk has come. */
struct walk_mark {
    uint64_t position, count;
    size_t found_bytes;
};

struct walk {
    struct task task;
    struct store_scan scan;
    size_t effort_left; /* about how many more items it may look at */
    int64_t now_ms;
    uint64_t count;
    struct buffer found;     /* each key after its length */
    struct buffer undecided; /* likewise: keys that take long to match, which is done with nothing locked */
    struct glob_progress progress; /* in the first undecided key */
    void (*finish)(struct walk *walk);
    unsigned unwanted_types; /* a bit for each */

    /* For when it runs out of room; see recover. */
    bool is_nested, is_one_page;
    unsigned attempts;
    struct walk_mark start, before_batch;
    enum { WALK_COLLECTS, WALK_MEASURES, WALK_RESERVES } stage;
    size_t measured_bytes;

    struct bytes pattern;
    char pattern_bytes[];
};

/* ---- Collecting keys ---- */

static void append_key(struct buffer *keys, struct bytes key) {
    if (!buffer_reserve(keys, sizeof(uint32_t) + key.length)) return;
    buffer_append(keys, &(uint32_t){(uint32_t)key.length}, sizeof(uint32_t));
    buffer_append_bytes(keys, key);
}

static struct bytes first_key(const struct buffer *keys) {
    const char *at = buffer_contents(keys).data;
    uint32_t length = 0;
    memcpy(&length, at, sizeof length);
    return (struct bytes){at + sizeof length, length};
}

static void drop_first_key(struct buffer *keys) {
    buffer_consume(keys, sizeof(uint32_t) + first_key(keys).length);
}

static void note_match(struct walk *walk, struct bytes key, enum glob_result result) {
    if (result == GLOB_DIFFERS) return;
    if (walk->stage == WALK_MEASURES) {
        walk->measured_bytes += sizeof(uint32_t) + key.length;
        return;
    }
    append_key(result == GLOB_MATCHES ? &walk->found : &walk->undecided, key);
    walk->count += result == GLOB_MATCHES;
}

static void match_some(struct walk *walk) {
    struct bytes key = first_key(&walk->undecided);
    enum glob_result result =
        glob_advance(&walk->progress, walk->pattern, key, GLOB_EFFORT_PER_CLOCK_READING);
    if (result == GLOB_UNDECIDED) return;
    note_match(walk, key, result);
    drop_first_key(&walk->undecided);
    walk->progress = (struct glob_progress){0};
}

static void scan_some(struct store_access *access, struct walk *walk) {
    size_t effort = size_min(walk->effort_left, ITEMS_PER_CLOCK_READING);
    walk->before_batch = (struct walk_mark){walk->scan.cursor, walk->count, buffer_length(&walk->found)};
    walk->effort_left = store_scan(access, &walk->scan, effort) ? walk->effort_left - effort : 0;
    walk->found.failed |= walk->undecided.failed;
}

/* ---- Running out of room ---- */

static void go_back(struct walk *walk, struct walk_mark mark, size_t effort_left) {
    buffer_truncate(&walk->found, mark.found_bytes);
    walk->found.failed = false;
    if (mark.found_bytes == 0) buffer_free(&walk->found);
    buffer_free(&walk->undecided);
    walk->progress = (struct glob_progress){0};
    walk->scan.cursor = mark.position;
    walk->count = mark.count;
    walk->effort_left = effort_left;
}

static void start_again(struct walk *walk) {
    go_back(walk, walk->start, walk->is_one_page ? 1 : SIZE_MAX);
}

/* The keys do not fit, in their third of max_client_buffers or beside what other clients hold. False if the
 * walk has to give up.
 *
 * COUNT is only a hint, so a SCAN ends its page before the batch that did not fit, or tries the smallest
 * page. KEYS must list all. It may not wait for room while it holds a part of its list, or many KEYS would
 * wait for each other. So it drops that part, measures the whole list, waits for that much room, and starts
 * again. */
static bool recover(struct walk *walk, struct claim *claim) {
    bool fell_short = claim_fell_short(claim);
    if (fell_short && walk->is_nested) return false;
    if (walk->is_one_page && walk->before_batch.position != walk->start.position) {
        go_back(walk, walk->before_batch, 0);
    } else if (walk->is_one_page && walk->attempts == 0) {
        start_again(walk);
    } else if (fell_short && walk->attempts < MOST_ATTEMPTS) {
        start_again(walk);
        walk->stage = WALK_MEASURES;
        walk->measured_bytes = 0;
    } else {
        return false;
    }
    walk->attempts++;
    if (fell_short) claim_forgive(claim);
    return true;
}

static enum session_status give_up(struct session *session, struct walk *walk) {
    if (!walk->is_nested) claim_forgive(session_claim(session));
    reply_error(&walk->task.reply, "OOM the list of keys does not fit in max_client_buffers; use SCAN");
    return SESSION_IDLE;
}

/* With an eighth to spare, for keys that come meanwhile. */
static bool reserve_measured(struct walk *walk) {
    start_again(walk);
    size_t bytes = walk->measured_bytes + walk->measured_bytes / 8;
    if (!buffer_reserve(&walk->found, size_min(bytes, walk->found.limit))) return false;
    walk->stage = WALK_COLLECTS;
    return true;
}

/* ---- The task ---- */

static bool has_reached_end(const struct walk *walk) {
    return walk->effort_left == 0 && buffer_length(&walk->undecided) == 0;
}

/* SESSION_IDLE if it has replied with an error. */
static enum session_status walk_for_a_slice(struct session *session, struct walk *walk) {
    struct store_access *access = session->executor->access;
    int64_t stop_ns = clock_monotonic_ns() + SLICE_NS;
    walk->now_ms = store_now_ms(access);
    if (walk->stage == WALK_RESERVES && !reserve_measured(walk))
        return claim_fell_short(session_claim(session)) && operation_wait_for_room(session)
                   ? SESSION_BUSY
                   : give_up(session, walk);
    do {
        if (buffer_length(&walk->undecided)) {
            match_some(walk);
        } else {
            scan_some(access, walk);
        }
        if (walk->found.failed && !recover(walk, session_claim(session))) return give_up(session, walk);
    } while (!has_reached_end(walk) && clock_monotonic_ns() < stop_ns);
    if (has_reached_end(walk) && walk->stage == WALK_MEASURES) walk->stage = WALK_RESERVES;
    return SESSION_BUSY;
}

static void note_held_bytes(struct walk *walk) {
    walk->task.held_bytes = walk->found.capacity + walk->undecided.capacity + walk->pattern.length;
}

static enum session_status step_walk(struct session *session, struct task *task, struct session_turn *turn) {
    struct walk *walk = CONTAINER_OF(task, struct walk, task);
    if (walk_for_a_slice(session, walk) == SESSION_IDLE) return SESSION_IDLE;
    note_held_bytes(walk);
    if (walk->stage != WALK_COLLECTS || !has_reached_end(walk)) return SESSION_BUSY;
    walk->finish(walk);
    return task->step == step_walk ? SESSION_IDLE : task->step(session, task, turn);
}

static void end_walk(struct session *session, struct task *task) {
    (void)session;
    struct walk *walk = CONTAINER_OF(task, struct walk, task);
    buffer_free(&walk->found);
    buffer_free(&walk->undecided);
    free(walk);
}

static struct walk *create_walk(const struct call *call, struct bytes pattern, store_visitor *visit,
                                void (*finish)(struct walk *walk)) {
    struct claim *claim = call_claim(call);
    struct payer *payer = call_task_payer(call);
    bool has_room = (call->is_nested ? claim_scratch : claim_to_keep)(claim, pattern.length);
    struct walk *walk = has_room ? malloc(sizeof *walk + pattern.length) : NULL;
    if (!walk) {
        call_fail_memory(call);
        return NULL;
    }
    *walk = (struct walk){
        .task = {.step = step_walk, .end = end_walk},
        .scan = {.end = STORE_SCAN_END,
                 .database = (int)session_database(call->session),
                 .visit = visit,
                 .context = walk},
        .effort_left = SIZE_MAX,
        .found = {.limit = call->options->max_client_buffers / 3, .payer = payer},
        .undecided.payer = payer,
        .is_nested = call->is_nested,
        .finish = finish,
        .pattern = {walk->pattern_bytes, pattern.length},
    };
    bytes_copy(walk->pattern_bytes, pattern);
    note_held_bytes(walk);
    return walk;
}

/* ---- KEYS and SCAN ---- */

static enum store_visit collect_if_matching(void *context, const struct store_item *item) {
    struct walk *walk = context;
    if (!(walk->unwanted_types >> item->type & 1))
        note_match(walk, item->key, glob_glance(walk->pattern, item->key));
    return STORE_KEEP;
}

static enum session_status step_reply(struct session *session, struct task *task, struct session_turn *turn) {
    (void)session;
    struct walk *walk = CONTAINER_OF(task, struct walk, task);
    struct buffer *found = &walk->found;
    for (; buffer_length(found) && !session_must_pause(turn); drop_first_key(found))
        reply_string(&task->reply, first_key(found));
    /* The keys that are in the reply now should not count twice. */
    if (buffer_length(found) && buffer_length(found) < found->capacity / 4 * 3)
        buffer_resize(found, buffer_length(found) + 1);
    note_held_bytes(walk);
    return buffer_length(found) && !turn->out->failed ? SESSION_BUSY : SESSION_IDLE;
}

/* A long list goes out in parts. */
static void reply_keys(struct walk *walk) {
    reply_array(&walk->task.reply, walk->count);
    walk->task.step = step_reply;
}

void command_keys(struct call *call) {
    struct walk *walk = create_walk(call, call->arguments[1], collect_if_matching, reply_keys);
    if (walk) call_start_task(call, &walk->task);
}

static void reply_cursor_and_keys(struct walk *walk) {
    char cursor[NUMBER_MAX_DIGITS];
    size_t length = number_format_unsigned(cursor, scan_cursor_at(walk->scan.cursor));
    reply_array(&walk->task.reply, 2);
    reply_string(&walk->task.reply, (struct bytes){cursor, length});
    reply_keys(walk);
}

struct scan_options {
    uint64_t cursor;
    struct bytes pattern;
    int64_t count;
    unsigned unwanted_types;
};

static bool parse_scan_options(const struct call *call, struct scan_options *options) {
    if (!number_parse_unsigned(call->arguments[1], &options->cursor)) {
        reply_error(call->reply, "ERR invalid cursor");
        return false;
    }
    for (size_t i = 2; i < call->count; i += 2) {
        if (i + 1 == call->count) return call_fail_syntax(call, i);
        if (call_has_word(call, i, "match")) {
            options->pattern = call->arguments[i + 1];
        } else if (call_has_word(call, i, "type")) {
            options->unwanted_types = 0;
            for (enum item_type type = 0; type < ITEM_TYPE_COUNT; type++)
                if (!call_has_word(call, i + 1, item_type_name(type))) options->unwanted_types |= 1U << type;
        } else if (call_has_word(call, i, "count")) {
            if (!call_integer(call, i + 1, &options->count)) return false;
            if (options->count < 1) return call_fail_syntax(call, i + 1);
        } else {
            return call_fail_syntax(call, i);
        }
    }
    return true;
}

void command_scan(struct call *call) {
    struct scan_options options = {.pattern = bytes_of("*"), .count = USUAL_SCAN_COUNT};
    if (!parse_scan_options(call, &options)) return;
    struct walk *walk = create_walk(call, options.pattern, collect_if_matching, reply_cursor_and_keys);
    if (!walk) return;
    walk->unwanted_types = options.unwanted_types;
    walk->scan.cursor = options.unwanted_types == (1U << ITEM_TYPE_COUNT) - 1
                            ? STORE_SCAN_END
                            : scan_position_of(options.cursor);
    walk->start.position = walk->scan.cursor;
    walk->is_one_page = true;
    walk->effort_left = (size_t)options.count;
    call_start_task(call, &walk->task);
}

/* ---- DELPREFIX and SWEEP ---- */

static enum store_visit remove_if_prefixed(void *context, const struct store_item *item) {
    struct walk *walk = context;
    if (!bytes_start_with(item->key, walk->pattern)) return STORE_KEEP;
    walk->count += item->metadata.deadline_ms > walk->now_ms;
    return STORE_REMOVE;
}

static void reply_count(struct walk *walk) {
    reply_integer(&walk->task.reply, (int64_t)walk->count);
}

void command_delprefix(struct call *call) {
    if (call->arguments[1].length == 0) {
        reply_error(call->reply, "ERR the prefix is empty, which would remove every key; FLUSHDB does that");
        return;
    }
    struct walk *walk = create_walk(call, call->arguments[1], remove_if_prefixed, reply_count);
    if (!walk) return;
    /* Leases first: a value from before this command must not be filled in behind the walk. */
    store_release_prefix(call->access, session_database(call->session), call->arguments[1]);
    walk->scan.with_grace = true;
    call_start_task(call, &walk->task);
}

static enum session_status step_sweep(struct session *session, struct task *task, struct session_turn *turn) {
    (void)turn;
    struct walk *walk = CONTAINER_OF(task, struct walk, task);
    if (!store_sweep(session->executor->access, SLICE_NS, &walk->count)) return SESSION_BUSY;
    reply_count(walk);
    return SESSION_IDLE;
}

void command_sweep(struct call *call) {
    struct walk *walk = create_walk(call, bytes_of(""), NULL, NULL);
    if (!walk) return;
    walk->task.step = step_sweep;
    call_start_task(call, &walk->task);
}
