/* The command table as clients see it: COMMAND for Redis's tools, and HELP for people. */
#include "base/glob.h"
#include "command/checks.h"
#include "command/server/handlers.h"
#include "command/table.h"

static size_t count_list(const struct command *commands) {
    size_t count = 0;
    while (commands && commands[count].name) count++;
    return count;
}

static size_t count_commands(void) {
    size_t count = 0;
    for (const struct command_group *group = command_groups; group->name; group++)
        count += count_list(group->commands);
    return count;
}

static void reply_flags(struct reply *reply, const struct command *command) {
    const char *flags[6];
    size_t count = 0;
    if (command->flags & COMMAND_HAS_EFFECTS) flags[count++] = "write";
    if (!(command->flags & COMMAND_HAS_EFFECTS) && command->keys.first) flags[count++] = "readonly";
    if (command->flags & COMMAND_FAST) flags[count++] = "fast";
    if (command->flags & COMMAND_BEFORE_AUTH) flags[count++] = "no_auth";
    if (command->flags & COMMAND_NOT_IN_MULTI) flags[count++] = "no_multi";
    if (command->flags & COMMAND_NOT_IN_SCRIPT) flags[count++] = "noscript";
    if (command->flags & COMMAND_COUNTED_KEYS) flags[count++] = "movablekeys";
    reply_set(reply, count);
    for (size_t i = 0; i < count; i++) reply_status(reply, flags[i]);
}

/* Writes a command's entry up to its array of subcommands, which the caller fills. */
static void begin_info(struct reply *reply, const struct command *command) {
    struct key_positions keys =
        command->flags & COMMAND_COUNTED_KEYS ? (struct key_positions){0} : command->keys;
    reply_array(reply, 10);
    reply_word(reply, command->name);
    reply_integer(reply, command->arity);
    reply_flags(reply, command);
    reply_integer(reply, keys.first);
    reply_integer(reply, keys.last);
    reply_integer(reply, keys.step);
    /* Redis's access categories, tips and key specifications. */
    for (int i = 0; i < 3; i++) reply_set(reply, 0);
    reply_array(reply, count_list(command->subcommands));
}

static void reply_info(struct reply *reply, const struct command *command) {
    begin_info(reply, command);
    for (size_t i = 0; i < count_list(command->subcommands); i++) begin_info(reply, &command->subcommands[i]);
}

static const struct command *find_by_full_name(struct bytes name) {
    const char *bar = memchr(name.data, '|', name.length);
    size_t length = bar ? (size_t)(bar - name.data) : name.length;
    const struct command *command = lookup_command((struct bytes){name.data, length});
    return command && bar ? lookup_subcommand(command, (struct bytes){bar + 1, name.length - length - 1})
                          : command;
}

void command_command_info(struct call *call) {
    if (call->count <= 2) {
        reply_array(call->reply, count_commands());
        COMMANDS_EACH(group, command) {
            reply_info(call->reply, command);
        }
        return;
    }
    reply_array(call->reply, call->count - 2);
    for (size_t i = 2; i < call->count; i++) {
        const struct command *command = find_by_full_name(call->arguments[i]);
        if (command) {
            reply_info(call->reply, command);
        } else {
            reply_null(call->reply);
        }
    }
}

void command_command_count(struct call *call) {
    reply_integer(call->reply, (int64_t)count_commands());
}

static const char *group_of(const struct command *wanted) {
    size_t length = strcspn(wanted->name, "|");
    COMMANDS_EACH(group, command) {
        if (bytes_are_word((struct bytes){wanted->name, length}, command->name)) return group->name;
    }
    return "";
}

static void put_field(struct reply *reply, const char *name, const char *text) {
    reply_word(reply, name);
    reply_word(reply, text);
}

/* Writes a command's entry up to its map of subcommands, which the caller fills. The whole usage text poses
 * as one argument, which redis-cli then shows as its hint. */
static void begin_docs(struct reply *reply, const struct command *command) {
    bool has_arguments = command->arguments[0] && !command->subcommands;
    reply_word(reply, command->name);
    reply_map(reply, 3U + has_arguments + (command->subcommands != NULL));
    put_field(reply, "summary", command->summary);
    put_field(reply, "group", group_of(command));
    put_field(reply, "example", command->example);
    if (has_arguments) {
        reply_word(reply, "arguments");
        reply_array(reply, 1);
        reply_map(reply, 2);
        put_field(reply, "name", command->arguments);
        put_field(reply, "type", "string");
    }
    if (command->subcommands) {
        reply_word(reply, "subcommands");
        reply_map(reply, count_list(command->subcommands));
    }
}

static void reply_docs(struct reply *reply, const struct command *command) {
    begin_docs(reply, command);
    for (size_t i = 0; i < count_list(command->subcommands); i++) begin_docs(reply, &command->subcommands[i]);
}

void command_command_docs(struct call *call) {
    if (call->count == 2) {
        reply_map(call->reply, count_commands());
        COMMANDS_EACH(group, command) {
            reply_docs(call->reply, command);
        }
        return;
    }
    size_t known = 0;
    for (size_t i = 2; i < call->count; i++) known += find_by_full_name(call->arguments[i]) != NULL;
    reply_map(call->reply, known);
    for (size_t i = 2; i < call->count; i++) {
        const struct command *command = find_by_full_name(call->arguments[i]);
        if (command) reply_docs(call->reply, command);
    }
}

/* ---- COMMAND LIST ---- */

/* Commands that only an operator should send. */
static bool is_admin(const struct command *command) {
    static const char *const globs[] = {"config|*",    "module|*",        "slowlog|*", "client|kill",
                                        "client|list", "client|no-evict", "shutdown",  "save",
                                        "bgsave",      "lastsave",        "load"};
    for (size_t i = 0; i < COUNT_OF(globs); i++)
        if (glob_matches(bytes_of(globs[i]), bytes_of(command->name))) return true;
    return false;
}

/* Redis's access categories. Most are simply a group of the table. */
static bool is_in_category(const struct command_group *group, const struct command *command,
                           struct bytes category) {
    static const struct {
        const char *category, *group;
    } groups[] = {
        {"string", "Values"},         {"string", "Counters"},   {"string", "Leases"},
        {"hash", "Hashes"},           {"set", "Sets"},          {"list", "Lists"},
        {"sortedset", "Sorted sets"}, {"keyspace", "Keys"},     {"keyspace", "Expiry"},
        {"pubsub", "Events"},         {"scripting", "Scripts"}, {"transaction", "Transactions"},
        {"connection", "Connection"},
    };
    if (!command->run) return false;
    for (size_t i = 0; i < COUNT_OF(groups); i++)
        if (bytes_are_word(category, groups[i].category) && strcmp(group->name, groups[i].group) == 0)
            return true;
    bool writes = command->flags & COMMAND_WRITES, is_fast = command->flags & COMMAND_FAST;
    bool is_about_data =
        !(command->flags & (COMMAND_SCRIPTING | COMMAND_NOT_QUEUED)) &&
        (command->keys.first || writes || (strcmp(group->name, "Keys") == 0 && !strchr(command->name, '|')));
    return bytes_are_word(category, is_fast ? "fast" : "slow") ||
           (is_about_data && bytes_are_word(category, writes ? "write" : "read")) ||
           (is_admin(command) && bytes_are_word(category, "admin"));
}

/* No command belongs to a module. Names are in lower case, and so is `pattern`. */
static bool passes_filter(const struct call *call, struct bytes pattern, const struct command_group *group,
                          const struct command *command) {
    if (call->count == 2) return true;
    if (call_has_word(call, 3, "aclcat")) return is_in_category(group, command, pattern);
    return call_has_word(call, 3, "pattern") && glob_matches(pattern, bytes_of(command->name));
}

/* Gives their number. With no `reply` it only counts them. */
static size_t list_names(const struct call *call, struct bytes pattern, struct reply *reply) {
    size_t count = 0;
    COMMANDS_EACH(group, command) {
        for (size_t i = 0; i <= count_list(command->subcommands); i++) {
            const struct command *each = i ? &command->subcommands[i - 1] : command;
            if (!passes_filter(call, pattern, group, each)) continue;
            if (reply) reply_word(reply, each->name);
            count++;
        }
    }
    return count;
}

void command_command_list(struct call *call) {
    char folded[COMMAND_LONGEST_PATTERN];
    struct bytes pattern = bytes_of("");
    if (call->count > 2) {
        if (call->count != 5 || !call_has_word(call, 2, "filterby") ||
            !(call_has_word(call, 3, "module") || call_has_word(call, 3, "aclcat") ||
              call_has_word(call, 3, "pattern"))) {
            call_fail_syntax(call, call->count == 5 && call_has_word(call, 2, "filterby") ? 3 : 2);
            return;
        }
        pattern = command_fold_pattern(folded, call->arguments[4]);
    }
    reply_array(call->reply, list_names(call, pattern, NULL));
    list_names(call, pattern, call->reply);
}

/* ---- COMMAND GETKEYS ---- */

/* The words after GETKEYS are a request of their own. False if they are none that has keys. */
static bool parse_request(const struct call *call, struct call *request) {
    *request = (struct call){.command = lookup_command(call->arguments[2]),
                             .arguments = call->arguments + 2,
                             .count = call->count - 2};
    if (request->command && request->command->subcommands && request->count > 1)
        request->command = lookup_subcommand(request->command, request->arguments[1]);
    if (!request->command) return call_fail(call, "ERR Invalid command specified");
    if (!call_require(call, request->command->keys.first, "The command has no key arguments") ||
        !call_require(call, checks_fit_arity(request), "Invalid number of arguments specified for command"))
        return false;

    struct key_positions keys = request->command->keys;
    size_t last = keys.last < 0 ? request->count - (size_t)-keys.last : (size_t)keys.last;
    request->key_count = size_excess(last + (size_t)keys.step, (size_t)keys.first) / (size_t)keys.step;
    if (!(request->command->flags & COMMAND_COUNTED_KEYS)) return true;
    int64_t counted = 0;
    bool is_sound = number_parse(request->arguments[keys.first - 1], &counted) && counted > 0 &&
                    (size_t)counted <= request->key_count;
    request->key_count = is_sound ? (size_t)counted : 0;
    /* As in Redis, a script with a bad count simply has no keys. */
    return call_require(call, is_sound || request->command->flags & COMMAND_SCRIPTING,
                        "Invalid arguments specified for command");
}

static struct bytes key_of(const struct call *request, size_t index) {
    struct key_positions keys = request->command->keys;
    return request->arguments[(size_t)keys.first + index * (size_t)keys.step];
}

void command_command_getkeys(struct call *call) {
    struct call request;
    if (!parse_request(call, &request)) return;
    reply_array(call->reply, request.key_count);
    for (size_t i = 0; i < request.key_count; i++) reply_string(call->reply, key_of(&request, i));
}

/* The table knows only whether a command writes, so each key gets the flags that Redis gives a script's. */
void command_command_getkeysandflags(struct call *call) {
    struct call request;
    if (!parse_request(call, &request)) return;
    bool writes = request.command->flags & COMMAND_WRITES;
    reply_array(call->reply, request.key_count);
    for (size_t i = 0; i < request.key_count; i++) {
        reply_array(call->reply, 2);
        reply_string(call->reply, key_of(&request, i));
        reply_set(call->reply, writes ? 3 : 2);
        reply_status(call->reply, writes ? "RW" : "RO");
        reply_status(call->reply, "access");
        if (writes) reply_status(call->reply, "update");
    }
}

/* ---- HELP ---- */

enum { LINE_WIDTH = 80, GROUP_WIDTH = 14 };

static void list_group(struct buffer *text, const struct command_group *group) {
    size_t line_start = buffer_length(text);
    buffer_printf(text, "%-*s", GROUP_WIDTH - 1, group->name);
    for (const struct command *command = group->commands; command->name; command++) {
        if (buffer_length(text) - line_start + 1 + strlen(command->name) > LINE_WIDTH) {
            line_start = buffer_length(text) + 1;
            buffer_printf(text, "\n%*s", GROUP_WIDTH - 1, "");
        }
        buffer_append_text(text, " ");
        command_append_name(text, command);
    }
    buffer_append_text(text, "\n");
}

static void list_everything(struct buffer *text) {
    buffer_append_text(text, "One request a line, one reply a line. Put quotes around words with spaces:\n"
                             "  SET greeting \"hello world\" 10m\n"
                             "  GET greeting\n\n");
    for (const struct command_group *group = command_groups; group->name; group++) list_group(text, group);
    buffer_append_text(text, "\nHELP and a command's name shows how to use it, with an example.\n");
}

static void explain(struct buffer *text, const struct command *command) {
    if (!command->run) return;
    command_append_usage(text, command);
    buffer_printf(text, "\n  %s\n  Example: %s\n", command->summary, command->example);
}

void command_help(struct call *call) {
    struct buffer text = {0};
    if (call->count == 1) {
        list_everything(&text);
        call_reply_text(call, &text);
        return;
    }
    const struct command *command = lookup_command(call->arguments[1]);
    if (!command) {
        checks_fail_unknown(call, call->arguments[1]);
        return;
    }
    const struct command *subcommand =
        call->count > 2 ? lookup_subcommand(command, call->arguments[2]) : NULL;
    explain(&text, subcommand ? subcommand : command);
    for (const struct command *each = subcommand ? NULL : command->subcommands; each && each->name; each++)
        explain(&text, each);
    call_reply_text(call, &text);
}
