/* OBJECT: how an item is stored and how it has been used, in the words and on the scales of Redis. */
#include "command/table.h"
#include "command/types/handlers.h"
#include "store/inspect.h"

/* Replies null if the key is missing. */
static bool inspect(const struct call *call, struct item_report *report) {
    if (store_inspect(call->access, call->keys, report)) return true;
    reply_null(call->reply);
    return false;
}

static bool has_integer(const struct call *call) {
    struct store_item item;
    int64_t number = 0;
    return store_get(call->access, call->keys, STORE_PEEK, &item) && number_parse(item.value, &number);
}

void command_object_encoding(struct call *call) {
    static const struct {
        const char *compact, *large;
    } names[ITEM_TYPE_COUNT] = {
        [ITEM_STRING] = {"embstr", "raw"},       [ITEM_HASH] = {"listpack", "hashtable"},
        [ITEM_SET] = {"listpack", "hashtable"},  [ITEM_SORTED_SET] = {"listpack", "skiplist"},
        [ITEM_LIST] = {"listpack", "quicklist"},
    };
    struct item_report report;
    if (!inspect(call, &report)) return;
    const char *name = !report.is_compact  ? names[report.type].large
                       : has_integer(call) ? "int"
                                           : names[report.type].compact;
    reply_string(call->reply, bytes_of(name));
}

/* Redis's counter starts at 5 and ends at 255. Its first rise takes one use, and each further rise takes, on
 * average, ten uses more than the rise before. */
static int64_t frequency_of(uint64_t uses) {
    enum { NEW_KEY_FREQUENCY = 5, HIGHEST_FREQUENCY = 255, COST_GROWTH = 10 };
    int64_t frequency = NEW_KEY_FREQUENCY;
    for (uint64_t cost = 1; uses >= cost && frequency < HIGHEST_FREQUENCY; cost += COST_GROWTH) {
        uses -= cost;
        frequency++;
    }
    return frequency;
}

void command_object_freq(struct call *call) {
    struct item_report report;
    if (inspect(call, &report)) reply_integer(call->reply, frequency_of(report.recent_uses));
}

void command_object_idletime(struct call *call) {
    struct item_report report;
    if (inspect(call, &report)) reply_integer(call->reply, report.idle_ms / 1000);
}

/* No two keys share a value. */
void command_object_refcount(struct call *call) {
    struct item_report report;
    if (inspect(call, &report)) reply_integer(call->reply, 1);
}

/* An array of lines, as in Redis. */
void command_object_help(struct call *call) {
    const struct command *first = lookup_command(call->arguments[0])->subcommands;
    size_t count = 0;
    while (first[count].name) count++;
    reply_array(call->reply, 1 + 2 * count);
    reply_status(call->reply, "OBJECT <subcommand> [key]. The subcommands are:");
    for (const struct command *each = first; each->name; each++) {
        struct buffer usage = {0};
        command_append_usage(&usage, each);
        buffer_append(&usage, "", 1);
        reply_status(call->reply, usage.failed ? each->name : buffer_contents(&usage).data);
        reply_status(call->reply, each->summary);
        buffer_free(&usage);
    }
}
