/* CLIENT and its subcommands. */
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "base/clock.h"
#include "command/operation.h"
#include "command/server/handlers.h"

bool command_check_client_label(const struct call *call, enum client_label label, struct bytes text) {
    static const char *const subjects[] = {"Client names", "lib-name", "lib-ver"};
    for (size_t i = 0; i < text.length; i++) {
        if (text.data[i] >= '!' && text.data[i] <= '~') continue;
        reply_error(call->reply, "ERR %s cannot contain spaces, newlines or special characters.",
                    subjects[label]);
        return false;
    }
    if (text.length > CLIENT_LABEL_MAX_BYTES) {
        reply_error(call->reply, "ERR %s cannot be longer than %d bytes", subjects[label],
                    CLIENT_LABEL_MAX_BYTES);
        return false;
    }
    return true;
}

bool command_set_client_label(const struct call *call, enum client_label label, struct bytes text) {
    return command_check_client_label(call, label, text) &&
           (clients_set_label(&call->service->clients, &call->session->client, label, text) ||
            call_fail_memory(call));
}

void command_client_id(struct call *call) {
    reply_integer(call->reply, (int64_t)call->session->client.id);
}

void command_client_setname(struct call *call) {
    if (command_set_client_label(call, LABEL_NAME, call->arguments[2])) reply_ok(call->reply);
}

void command_client_getname(struct call *call) {
    const char *name = call->session->client.labels[LABEL_NAME];
    if (name) {
        reply_word(call->reply, name);
    } else {
        reply_null(call->reply);
    }
}

void command_client_setinfo(struct call *call) {
    bool is_name = call_has_word(call, 2, "lib-name");
    if (!is_name && !call_has_word(call, 2, "lib-ver")) {
        reply_error(call->reply, "ERR Unrecognized option '%.*s'", SHOWN(call->arguments[2]));
    } else if (command_set_client_label(call, is_name ? LABEL_LIBRARY : LABEL_LIBRARY_VERSION,
                                        call->arguments[3])) {
        reply_ok(call->reply);
    }
}

void command_client_reply(struct call *call) {
    struct session *session = call->session;
    if (call_has_word(call, 2, "on")) {
        session->reply_mode = REPLIES_ON;
        reply_ok(call->reply);
    } else if (call_has_word(call, 2, "off")) {
        session->reply_mode = REPLIES_OFF;
    } else if (!call_has_word(call, 2, "skip")) {
        call_fail_syntax(call, 2);
    } else if (session->reply_mode != REPLIES_OFF) {
        session->reply_mode = REPLIES_SKIP_NEXT;
    }
}

static bool parse_switch(const struct call *call, bool *is_on) {
    *is_on = call_has_word(call, 2, "on");
    return *is_on || call_has_word(call, 2, "off") || call_fail_syntax(call, 2);
}

void command_client_no_evict(struct call *call) {
    bool is_on = false;
    if (!parse_switch(call, &is_on)) return;
    call->session->client.no_evict = is_on;
    reply_ok(call->reply);
}

/* The session passes the flag to the store at the start of each turn, so only this turn is left to tell. */
void command_client_no_touch(struct call *call) {
    bool is_on = false;
    if (!parse_switch(call, &is_on)) return;
    call->session->client.no_touch = is_on;
    store_set_no_touch(call->access, is_on);
    reply_ok(call->reply);
}

/* Valkey too accepts capabilities that it has no use for. */
void command_client_capa(struct call *call) {
    reply_ok(call->reply);
}

/* redis-py, node-redis, go-redis and Lettuce send this on connecting. After an error some of them log a
 * warning, or give up if the application asked for the feature; after OK they wait for notices that never
 * come. */
void command_client_maint_notifications(struct call *call) {
    bool is_on = false;
    if (parse_switch(call, &is_on) && (call->count % 2 || call_fail_syntax(call, call->count - 1)))
        reply_ok(call->reply);
}

static const char *label_of(const struct client *client, enum client_label label) {
    return client->labels[label] ? client->labels[label] : "";
}

static size_t seconds_since(int64_t then_ms, int64_t now_ms) {
    return size_excess((size_t)now_ms, (size_t)then_ms) / MS_PER_SECOND;
}

/* Client libraries expect every one of Redis's numeric fields, so those with no meaning here are 0. */
static void describe(struct buffer *text, const struct client *client, int64_t now_ms) {
    char flags[8];
    const char *state = client->subscribed ? "P" : client->in_transaction ? "x" : client->blocked ? "b" : "";
    snprintf(flags, sizeof flags, "%s%s%s%s", state, client->reads_only ? "r" : "",
             client->no_evict ? "e" : "", client->no_touch ? "T" : "");
    const char *command = client->last_command;
    buffer_printf(text, "id=%" PRIu64 " addr=%s laddr=%s name=%s", client->id, client->peer, client->listener,
                  label_of(client, LABEL_NAME));
    buffer_printf(text, " age=%zu idle=%zu", seconds_since(client->connected_ms, now_ms),
                  seconds_since((int64_t)counter_read(&client->active_ms), now_ms));
    buffer_printf(text, " flags=%s db=%d sub=%u psub=%u multi=%d", *flags ? flags : "N", client->database,
                  (unsigned)client->channels, (unsigned)client->patterns,
                  client->in_transaction ? (int)client->queued : -1);
    buffer_printf(text, " qbuf=0 qbuf-free=0 argv-mem=0 obl=0 oll=0 omem=0 tot-mem=%" PRIu64,
                  counter_read(&client->held_bytes));
    buffer_printf(text, " cmd=%s user=default resp=%d lib-name=%s lib-ver=%s\n", command ? command : "NULL",
                  client->resp_version, label_of(client, LABEL_LIBRARY),
                  label_of(client, LABEL_LIBRARY_VERSION));
}

void command_client_info(struct call *call) {
    struct buffer text = {0};
    describe(&text, &call->session->client, call_now_ms(call));
    call_reply_text(call, &text);
}

enum client_type { ANY_TYPE, TYPE_NORMAL, TYPE_SUBSCRIBER, TYPE_REPLICATION };

/* The filters of CLIENT LIST or CLIENT KILL. A filter that was not given matches every client. */
struct selection {
    const struct call *call; /* valid only while the handler runs, and a listing goes on after that */
    struct buffer ids;       /* an array of uint64_t, sorted */
    struct bytes peer, listener;
    enum client_type type;
    bool skips_caller;
    int64_t killed;
};

static int compare_ids(const void *one, const void *other) {
    uint64_t a = *(const uint64_t *)one, b = *(const uint64_t *)other;
    return (a > b) - (a < b);
}

static bool is_selected(const struct selection *selection, const struct client *client) {
    size_t id_count = buffer_length(&selection->ids) / sizeof client->id;
    bool has_id = id_count == 0 ||
                  bsearch(&client->id, selection->ids.memory, id_count, sizeof client->id, compare_ids);
    return has_id && !client->killed &&
           !(selection->skips_caller && client == &selection->call->session->client) &&
           (selection->type == ANY_TYPE ||
            selection->type == (client->subscribed ? TYPE_SUBSCRIBER : TYPE_NORMAL)) &&
           (!selection->peer.data || bytes_equal(selection->peer, bytes_of(client->peer))) &&
           (!selection->listener.data || bytes_equal(selection->listener, bytes_of(client->listener)));
}

static bool select_type(struct selection *selection, size_t index) {
    const struct call *call = selection->call;
    selection->type = ANY_TYPE;
    if (call_has_word(call, index, "normal")) selection->type = TYPE_NORMAL;
    if (call_has_word(call, index, "pubsub")) selection->type = TYPE_SUBSCRIBER;
    if (call_has_word(call, index, "master") || call_has_word(call, index, "replica") ||
        call_has_word(call, index, "slave"))
        selection->type = TYPE_REPLICATION;
    if (selection->type == ANY_TYPE)
        reply_error(call->reply, "ERR Unknown client type '%.*s'", SHOWN(call->arguments[index]));
    return selection->type != ANY_TYPE;
}

static bool select_ids(struct selection *selection, size_t index, size_t count, int64_t least,
                       const char *error) {
    buffer_clear(&selection->ids);
    for (size_t i = 0; i < count; i++) {
        int64_t id = 0;
        if (!number_parse(selection->call->arguments[index + i], &id) || id < least) {
            reply_error(selection->call->reply, "%s", error);
            return false;
        }
        buffer_append(&selection->ids, &id, sizeof id);
    }
    if (selection->ids.failed) return call_fail_memory(selection->call);
    qsort(selection->ids.memory, count, sizeof(uint64_t), compare_ids);
    return true;
}

struct listing {
    struct task task;
    struct selection selection;
    struct client bookmark;
    struct buffer text;  /* is claimed from max_client_buffers as it grows */
    struct buffer slice; /* the lines of one slice, which are written with the register locked */
    int64_t now_ms;
    unsigned tries_left; /* how often it may still wait for room and start again */
    bool is_nested;
};

static void list_if_selected(void *context, struct client *client) {
    struct listing *listing = context;
    if (is_selected(&listing->selection, client)) describe(&listing->slice, client, listing->now_ms);
}

/* A listing that has no room gives back all that it holds before it waits, or two could wait for each other.
 */
static enum session_status wait_or_give_up(struct session *session, struct listing *listing) {
    buffer_free(&listing->text);
    listing->task.held_bytes = listing->selection.ids.capacity;
    clients_drop_bookmark(&session->executor->service->clients, &listing->bookmark);
    listing->bookmark.link = (struct list){0};
    if (listing->tries_left && claim_fell_short(session_claim(session)) && operation_wait_for_room(session)) {
        listing->tries_left--;
        return SESSION_BUSY;
    }
    /* A shortfall that was left behind would have the session's next request run twice. */
    if (!listing->is_nested) claim_forgive(session_claim(session));
    reply_error(&listing->task.reply,
                "OOM the list does not fit in max_client_buffers or in memory; narrow it with TYPE or ID");
    return SESSION_IDLE;
}

static enum session_status step_listing(struct session *session, struct task *task,
                                        struct session_turn *turn) {
    enum { CLIENTS_PER_SLICE = 128 };
    (void)turn;
    struct listing *listing = CONTAINER_OF(task, struct listing, task);
    listing->now_ms = store_now_ms(session->executor->access);
    bool goes_on = clients_each_next(&session->executor->service->clients, &listing->bookmark,
                                     CLIENTS_PER_SLICE, list_if_selected, listing);
    buffer_append_bytes(&listing->text, buffer_contents(&listing->slice));
    bool has_failed = listing->slice.failed || listing->text.failed;
    buffer_free(&listing->slice);
    /* The reply is a second copy of the text. */
    if (has_failed || (!goes_on && !claim_ahead(session_claim(session), buffer_length(&listing->text))))
        return wait_or_give_up(session, listing);
    task->held_bytes = listing->text.capacity + listing->selection.ids.capacity;
    if (goes_on) return SESSION_BUSY;
    reply_text(&task->reply, buffer_contents(&listing->text));
    return SESSION_IDLE;
}

static void end_listing(struct session *session, struct task *task) {
    struct listing *listing = CONTAINER_OF(task, struct listing, task);
    clients_drop_bookmark(&session->executor->service->clients, &listing->bookmark);
    buffer_free(&listing->selection.ids);
    buffer_free(&listing->text);
    free(listing);
}

static bool select_for_list(struct selection *selection) {
    const struct call *call = selection->call;
    if (call->count == 2) return true;
    if (call->count == 4 && call_has_word(call, 2, "type")) return select_type(selection, 3);
    if (call->count > 3 && call_has_word(call, 2, "id"))
        return select_ids(selection, 3, call->count - 3, INT64_MIN, "ERR Invalid client ID");
    return call_fail_syntax(call, 2);
}

void command_client_list(struct call *call) {
    enum { MOST_TRIES = 8 };
    struct listing *listing = malloc(sizeof *listing);
    if (!listing) {
        call_fail_memory(call);
        return;
    }
    *listing = (struct listing){.task = {.step = step_listing, .end = end_listing},
                                .selection = {.call = call, .ids.payer = call_task_payer(call)},
                                .text.payer = call_task_payer(call),
                                .tries_left = call->is_nested ? 0 : MOST_TRIES,
                                .is_nested = call->is_nested};
    if (select_for_list(&listing->selection)) {
        call_start_task(call, &listing->task);
    } else {
        end_listing(call->session, &listing->task);
    }
}

static void kill_if_selected(void *context, struct client *client) {
    struct selection *selection = context;
    if (!is_selected(selection, client)) return;
    selection->killed++;
    if (client == &selection->call->session->client) {
        selection->call->session->closing = true;
    } else {
        client_kill(client);
    }
}

static bool select_for_kill(struct selection *selection, size_t index) {
    const struct call *call = selection->call;
    if (index + 1 == call->count) return call_fail_syntax(call, index);
    if (call_has_word(call, index, "id"))
        return select_ids(selection, index + 1, 1, 1, "ERR client-id should be greater than 0");
    if (call_has_word(call, index, "type")) return select_type(selection, index + 1);
    if (call_has_word(call, index, "addr")) {
        selection->peer = call->arguments[index + 1];
    } else if (call_has_word(call, index, "laddr")) {
        selection->listener = call->arguments[index + 1];
    } else if (call_has_word(call, index, "skipme") &&
               (call_has_word(call, index + 1, "yes") || call_has_word(call, index + 1, "no"))) {
        selection->skips_caller = call_has_word(call, index + 1, "yes");
    } else if (!call_has_word(call, index, "user")) {
        return call_fail_syntax(call, index);
    } else if (!bytes_equal(call->arguments[index + 1], bytes_of("default"))) {
        reply_error(call->reply, "ERR No such user '%.*s'", SHOWN(call->arguments[index + 1]));
        return false;
    }
    return true;
}

void command_client_kill(struct call *call) {
    bool names_one_address = call->count == 3;
    struct selection selection = {.call = call, .skips_caller = !names_one_address};
    if (names_one_address) selection.peer = call->arguments[2];
    bool is_understood = true;
    for (size_t i = 2; is_understood && !names_one_address && i < call->count; i += 2)
        is_understood = select_for_kill(&selection, i);
    if (is_understood) clients_each(&call->service->clients, kill_if_selected, &selection);
    buffer_free(&selection.ids);
    if (!is_understood) return;
    if (!names_one_address) {
        reply_integer(call->reply, selection.killed);
    } else if (selection.killed) {
        reply_ok(call->reply);
    } else {
        reply_error(call->reply, "ERR No such client");
    }
}
