/* Lists of all keys: lru_crawler metadump and mgdump, and stats cachedump. They are sent as the client reads
 * them, and others are served in between. There are no slabs, so every item counts as one of class 1. */
#include <inttypes.h>
#include <stdlib.h>

#include "base/base64.h"
#include "base/clock.h"
#include "base/percent.h"
#include "memcached/items.h"
#include "protocol/memcached_words.h"

enum { ONLY_CLASS = 1, LAST_CLASS = 63, ITEMS_PER_TURN = 256 };

struct dump {
    struct task task;
    struct store_scan scan;
    void (*describe)(struct buffer *out, const struct store_item *item);
    uint64_t items_left;
    const char *last_line;
};

/* Whether a line of the text protocol can hold it as it is. */
static bool is_plain_key(struct bytes key) {
    for (size_t i = 0; i < key.length; i++)
        if ((unsigned char)key.data[i] <= ' ') return false;
    return key.length > 0 && key.length <= MEMCACHED_MAX_KEY_BYTES;
}

static int64_t unix_deadline(const struct store_item *item, int64_t never) {
    if (item->metadata.deadline_ms == STORE_NEVER) return never;
    return (item->metadata.deadline_ms + clock_unix_offset_ms()) / MS_PER_SECOND;
}

/* Items keep no time of last access, and a CAS value only once a client has asked for it. */
static void describe_metadata(struct buffer *out, const struct store_item *item) {
    buffer_append_text(out, "key=");
    percent_append(out, item->key);
    buffer_printf(out, " exp=%" PRId64 " la=0 cas=%" PRIu64 " fetch=%s cls=%d size=%zu flags=%" PRIu32 "\n",
                  unix_deadline(item, -1), item->version, item->was_read ? "yes" : "no", ONLY_CLASS,
                  item->footprint, item->metadata.flags);
}

static void describe_as_request(struct buffer *out, const struct store_item *item) {
    if (item->key.length == 0) return; /* no request can name it: `mg  b` would get the key "b" */
    bool is_plain = is_plain_key(item->key);
    buffer_append_text(out, "mg ");
    (is_plain ? buffer_append_bytes : base64_append)(out, item->key);
    buffer_append_text(out, is_plain ? "\r\n" : " b\r\n");
}

static void describe_briefly(struct buffer *out, const struct store_item *item) {
    buffer_append_text(out, "ITEM ");
    (is_plain_key(item->key) ? buffer_append_bytes : percent_append)(out, item->key);
    buffer_printf(out, " [%zu b; %" PRId64 " s]\r\n", item->value.length, unix_deadline(item, 0));
}

static enum store_visit visit(void *context, const struct store_item *item) {
    struct dump *dump = context;
    if (dump->items_left && item->type == ITEM_STRING) {
        dump->items_left--;
        dump->describe(dump->task.reply.out, item);
    }
    return STORE_KEEP;
}

static enum session_status step_dump(struct session *session, struct task *task, struct session_turn *turn) {
    struct dump *dump = CONTAINER_OF(task, struct dump, task);
    if (session_must_pause(turn)) return SESSION_BUSY;
    if (dump->items_left && store_scan(session->executor->access, &dump->scan, ITEMS_PER_TURN))
        return SESSION_BUSY;
    buffer_printf(turn->out, "%s\r\n", dump->last_line);
    return SESSION_IDLE;
}

static void end_dump(struct session *session, struct task *task) {
    (void)session;
    free(CONTAINER_OF(task, struct dump, task));
}

static void start_dump(const struct memcached_call *call, struct dump plan) {
    struct dump *dump = malloc(sizeof *dump);
    if (!dump) {
        /* A tool that waits for the last line would hang on an error alone. */
        memcached_answer(call, "SERVER_ERROR out of memory");
        call->session->closing = true;
        return;
    }
    *dump = plan;
    dump->task = (struct task){.step = step_dump, .end = end_dump};
    dump->scan = (struct store_scan){.end = STORE_SCAN_END, .visit = visit, .context = dump};
    call->session->task = &dump->task;
}

/* "all", "hash", or numbers with commas between them. */
static bool parse_classes(struct bytes list, bool *has_items) {
    *has_items = bytes_equal(list, bytes_of("all")) || bytes_equal(list, bytes_of("hash"));
    if (*has_items) return true;
    for (const char *at = list.data, *end = at + list.length;;) {
        const char *comma = memchr(at, ',', (size_t)(end - at));
        uint64_t id = 0;
        struct bytes word = {at, (size_t)((comma ? comma : end) - at)};
        if (!memcached_parse_unsigned(word, LAST_CLASS, &id) || id == 0) return false;
        *has_items |= id == ONLY_CLASS;
        if (!comma) return true;
        at = comma + 1;
    }
}

void memcached_crawl(const struct memcached_call *call) {
    struct bytes rest = call->request->rest;
    struct bytes verb = memcached_take_word(&rest);
    struct bytes classes = memcached_take_word(&rest);
    bool wants_requests = bytes_equal(verb, bytes_of("mgdump"));
    bool has_items = false;
    if (!wants_requests && !bytes_equal(verb, bytes_of("metadump"))) {
        session_note_unknown_command(call->session, call->request->name, verb);
        memcached_answer(call, MEMCACHED_UNKNOWN_ERROR);
    } else if (classes.length == 0 || memcached_take_word(&rest).length) {
        memcached_answer(call, MEMCACHED_UNKNOWN_ERROR);
    } else if (!parse_classes(classes, &has_items)) {
        memcached_answer(call, "BADCLASS invalid class id");
    } else {
        start_dump(call, (struct dump){.describe = wants_requests ? describe_as_request : describe_metadata,
                                       .items_left = has_items ? UINT64_MAX : 0,
                                       .last_line = wants_requests ? "EN" : "END"});
    }
}

/* The arguments are a class and the most items to list, where 0 is all. */
void memcached_dump_class(const struct memcached_call *call, struct bytes arguments) {
    uint64_t id = 0;
    uint64_t most = 0;
    if (!memcached_parse_unsigned(memcached_take_word(&arguments), UINT32_MAX, &id) ||
        !memcached_parse_unsigned(memcached_take_word(&arguments), UINT32_MAX, &most)) {
        memcached_answer(call, MEMCACHED_FORMAT_ERROR);
    } else if (id > LAST_CLASS) {
        memcached_answer(call, "CLIENT_ERROR Illegal slab id");
    } else {
        if (most == 0) most = UINT64_MAX;
        start_dump(call, (struct dump){.describe = describe_briefly,
                                       .items_left = id == ONLY_CLASS ? most : 0,
                                       .last_line = "END"});
    }
}
