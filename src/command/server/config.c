/* CONFIG and its subcommands. */
#include "base/glob.h"
#include "command/server/handlers.h"
#include "command/server/scripts.h"
#include "config/tuning.h"
#include "service/stats.h"

struct listing {
    const struct call *call;
    struct buffer pairs; /* names and values, each ending with a NUL */
    size_t count;
};

struct bytes command_fold_pattern(char folded[COMMAND_LONGEST_PATTERN], struct bytes pattern) {
    if (pattern.length > COMMAND_LONGEST_PATTERN) return bytes_of("");
    for (size_t i = 0; i < pattern.length; i++) folded[i] = (char)byte_to_lower(pattern.data[i]);
    return (struct bytes){folded, pattern.length};
}

static bool is_asked_for(const struct call *call, const char *name) {
    char folded[COMMAND_LONGEST_PATTERN];
    /* Redis's tuning options do nothing here, so a glob does not list them among the real settings. */
    bool is_hidden = tuning_find(bytes_of(name)) != NULL;
    for (size_t i = 2; i < call->count; i++) {
        if (is_hidden ? call_has_word(call, i, name)
                      : glob_matches(command_fold_pattern(folded, call->arguments[i]), bytes_of(name)))
            return true;
    }
    return false;
}

static void list_if_asked_for(void *context, const char *name, struct bytes value) {
    struct listing *listing = context;
    if (!is_asked_for(listing->call, name)) return;
    buffer_append(&listing->pairs, name, strlen(name) + 1);
    buffer_append_bytes(&listing->pairs, value);
    buffer_append(&listing->pairs, "", 1);
    listing->count++;
}

void command_config_get(struct call *call) {
    struct listing listing = {.call = call};
    call->service->settings->each(call->service->settings, list_if_asked_for, &listing);
    if (listing.pairs.failed) {
        call_fail_memory(call);
    } else {
        reply_map(call->reply, listing.count);
        const char *word = buffer_contents(&listing.pairs).data;
        for (size_t i = 0; i < 2 * listing.count; i++, word += strlen(word) + 1)
            reply_word(call->reply, word);
    }
    buffer_free(&listing.pairs);
}

static bool are_same_limits(struct store_limits one, struct store_limits other) {
    return one.max_memory == other.max_memory && one.max_items == other.max_items &&
           one.eviction == other.eviction;
}

void command_config_set(struct call *call) {
    struct settings_port *settings = call->service->settings;
    struct store_limits before = store_get_limits(call->service->store);
    struct failure failure;
    if (call->count % 2) {
        call_fail_syntax(call, call->count - 1);
    } else if (settings->set(settings, call->access, call->arguments + 2, call->count / 2 - 1, &failure)) {
        /* The rest of a transaction runs before this thread looks for new options by itself. */
        call->session->executor->options = service_get_options(call->service);
        if (are_same_limits(before, store_get_limits(call->service->store))) {
            reply_ok(call->reply);
        } else {
            call_reply_ok_when_settled(call);
        }
    } else {
        reply_error(call->reply, "ERR CONFIG SET failed: %s", failure.text);
    }
}

void command_config_resetstat(struct call *call) {
    service_reset_stats(call->service);
    scripts_reset_stats(call->service);
    reply_ok(call->reply);
}
