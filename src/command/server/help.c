/* HELP: the command table, for people. */
#include "command/checks.h"
#include "command/lookup.h"
#include "command/server/handlers.h"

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
