/* CLIENT TRACKING, CACHING, GETREDIR and TRACKINGINFO. Clients compare the errors, so they are Redis's. */
#include "command/server/tracking.h"

#include <stdlib.h>

#include "base/arithmetic.h"
#include "command/server/handlers.h"
#include "command/server/subscription.h"

enum { MOST_PREFIXES = 1024 };

/* ---- Around other commands ---- */

static bool is_cached(const struct call *call, const struct tracker *tracker) {
    /* WATCH names keys without reading them, and a script is tracked through the commands that it runs. */
    unsigned not_reads = COMMAND_HAS_EFFECTS | COMMAND_NOT_QUEUED | COMMAND_SCRIPTING;
    if (call->key_count == 0 || call->command->flags & not_reads) return false;
    return tracker->mode.opt_in ? tracker->caching_was_given
                                : !(tracker->mode.opt_out && tracker->caching_was_given);
}

static int64_t end_of_reply(const struct call *call, const struct tracker *tracker) {
    return call->is_nested ? REPLY_UNFINISHED
                           : tracker->written + (int64_t)output_written_bytes(call->reply->out);
}

static void note_reads(const struct call *call, struct tracker *tracker) {
    bool must_hold = tracker->target && call->session->reply_mode == REPLIES_ON;
    /* Waking the session makes it call tracking_note_unsent once this turn's replies are sent. */
    if (must_hold && tracker->last_reply_end <= tracker->sent) session_wake(call->session);
    for (size_t i = 0; i < call->key_count; i++) {
        if (must_hold) tracker_note_read(tracker, call->keys[i].name, end_of_reply(call, tracker));
        if (!tracker->mode.broadcast)
            near_cache_note_read(&call->service->broker, call->access, tracker, &call->keys[i]);
    }
}

OUT_OF_LINE void tracking_after_command(const struct call *call) {
    struct tracker *tracker = call->session->tracker;
    if (is_cached(call, tracker)) note_reads(call, tracker);
    if (call->is_nested) return;
    if (tracker->last_reply_end == REPLY_UNFINISHED)
        tracker_finish_reply(tracker, end_of_reply(call, tracker));
    if (!(call->command->flags & COMMAND_KEEPS_CACHING)) tracking_end_caching(call->session);
}

OUT_OF_LINE void tracking_end_caching(struct session *session) {
    if (session->tracker && !session->client.in_transaction) session->tracker->caching_was_given = false;
}

void tracking_begin_turn(struct session *session, const struct session_turn *turn) {
    session->tracker->written -= (int64_t)output_written_bytes(turn->out);
}

void tracking_end_turn(struct session *session, const struct session_turn *turn) {
    session->tracker->written += (int64_t)output_written_bytes(turn->out);
}

void tracking_note_unsent(struct session *session, size_t bytes) {
    struct tracker *tracker = session->tracker;
    int64_t sent = tracker->written - (int64_t)bytes;
    if (tracker->last_reply_end <= tracker->sent || sent <= tracker->sent) return;
    broker_lock(&session->executor->service->broker);
    tracker_note_sent(tracker, sent);
    broker_unlock(&session->executor->service->broker);
}

/* ---- CLIENT TRACKING ---- */

struct request_to_track {
    struct tracking_mode mode;
    size_t prefix_count;
    struct bytes prefixes[MOST_PREFIXES];
};

static const char no_target[] = "The client ID you want redirect to does not exist";

struct target_search {
    struct broker *broker;
    uint64_t id;
    bool was_found;
    struct subscriber *subscriber;
};

/* The register also has HTTP clients, which cannot be the target of a redirect. */
static void find_if_sought(void *context, struct client *client) {
    struct target_search *search = context;
    search->was_found |= client->id == search->id && client->resp_version != 0;
}

static void hold_if_sought(void *context, struct client *client) {
    struct target_search *search = context;
    if (client->id != search->id) return;
    search->was_found = true;
    search->subscriber = subscriber_of(client, &search->broker->router.queues);
    if (search->subscriber) search->subscriber->references++;
}

static bool refuse_more_prefixes(const struct call *call) {
    reply_error(call->reply, "ERR a connection may track at most %d prefixes", MOST_PREFIXES);
    return false;
}

static bool parse_redirect(const struct call *call, size_t index, struct tracking_mode *mode) {
    if (mode->redirect_id) return call_fail(call, "ERR A client can only redirect to a single other client");
    if (!call_integer(call, index, &mode->redirect_id)) return false;
    struct target_search target = {.id = (uint64_t)mode->redirect_id};
    clients_each(&call->service->clients, find_if_sought, &target);
    return call_require(call, target.was_found, no_target);
}

static bool parse_options(const struct call *call, struct request_to_track *request) {
    for (size_t i = 3; i < call->count; i++) {
        bool has_more = i + 1 < call->count;
        if (call_has_word(call, i, "bcast")) {
            request->mode.broadcast = true;
        } else if (call_has_word(call, i, "optin")) {
            request->mode.opt_in = true;
        } else if (call_has_word(call, i, "optout")) {
            request->mode.opt_out = true;
        } else if (call_has_word(call, i, "noloop")) {
            request->mode.no_loop = true;
        } else if (call_has_word(call, i, "redirect") && has_more) {
            if (!parse_redirect(call, ++i, &request->mode)) return false;
        } else if (!call_has_word(call, i, "prefix") || !has_more) {
            return call_fail_syntax(call, i);
        } else if (request->prefix_count == MOST_PREFIXES) {
            return refuse_more_prefixes(call);
        } else {
            request->prefixes[request->prefix_count++] = call->arguments[++i];
        }
    }
    return true;
}

#define UNTIL_OFF "before disabling tracking for this client, and then re-enabling it with a different mode."

static bool check_mode(const struct call *call, const struct request_to_track *request) {
    const struct tracking_mode *mode = &request->mode;
    const struct tracker *tracker = call->session->tracker;
    if (request->prefix_count && !mode->broadcast)
        return call_fail(call, "ERR PREFIX option requires BCAST mode to be enabled");
    if (tracker && tracker->mode.broadcast != mode->broadcast)
        return call_fail(call, "ERR You can't switch BCAST mode on/off " UNTIL_OFF);
    if (mode->broadcast && (mode->opt_in || mode->opt_out))
        return call_fail(call, "ERR OPTIN and OPTOUT are not compatible with BCAST");
    if (mode->opt_in && mode->opt_out)
        return call_fail(call, "ERR You can't specify both OPTIN mode and OPTOUT mode");
    if (tracker && ((mode->opt_in && tracker->mode.opt_out) || (mode->opt_out && tracker->mode.opt_in)))
        return call_fail(call, "ERR You can't switch OPTIN/OPTOUT mode " UNTIL_OFF);
    return true;
}

static bool check_apart(const struct call *call, struct bytes prefix, struct bytes other, const char *which) {
    if (!bytes_start_with(prefix, other) && !bytes_start_with(other, prefix)) return true;
    reply_error(
        call->reply,
        "ERR Prefix '%.*s' overlaps with %s prefix '%.*s'. Prefixes for a single client must not overlap.",
        SHOWN(prefix), which, SHOWN(other));
    return false;
}

/* Lists the prefixes sorted, as Redis does. The empty prefix may come on top of MOST_PREFIXES. */
static size_t list_prefixes(const struct tracker *tracker, struct bytes prefixes[MOST_PREFIXES + 1]) {
    size_t count = 0;
    if (!tracker) return 0;
    LIST_EACH(link, &tracker->own->memberships.all[TOPIC_BROADCAST]) {
        prefixes[count++] = topic_of_membership(link)->name;
    }
    qsort(prefixes, count, sizeof *prefixes, bytes_sort_order);
    return count;
}

/* Sorting puts each prefix right before those that start with it, so only neighbours need comparing. */
static bool any_overlap(const struct request_to_track *request, const struct bytes *present, size_t count) {
    struct bytes all[MOST_PREFIXES];
    memcpy(all, present, count * sizeof *all);
    memcpy(all + count, request->prefixes, request->prefix_count * sizeof *all);
    count += request->prefix_count;
    qsort(all, count, sizeof *all, bytes_sort_order);
    for (size_t i = 1; i < count; i++)
        if (bytes_start_with(all[i], all[i - 1])) return true;
    return false;
}

static bool check_prefixes(const struct call *call, const struct request_to_track *request) {
    struct bytes present[MOST_PREFIXES + 1];
    size_t present_count = list_prefixes(call->session->tracker, present);
    if (present_count + request->prefix_count > MOST_PREFIXES) return refuse_more_prefixes(call);
    if (!any_overlap(request, present, present_count)) return true;
    /* The error names the same pair as Redis's does. */
    for (size_t i = 0; i < request->prefix_count; i++) {
        for (size_t j = 0; j < present_count; j++)
            if (!check_apart(call, request->prefixes[i], present[j], "an existing")) return false;
        for (size_t j = i + 1; j < request->prefix_count; j++)
            if (!check_apart(call, request->prefixes[i], request->prefixes[j], "another provided"))
                return false;
    }
    return true;
}

static void turn_off(const struct call *call) {
    struct broker *broker = &call->service->broker;
    broker_leave_kind(broker, &call->session->client, TOPIC_BROADCAST);
    tracking_stop(&broker_lock(broker)->tracking, call->session->client.subscriber);
    broker_unlock(broker);
    broker_update_observer(broker, call->access);
    call->session->tracker = NULL;
}

/* Takes over the reference to `target`. False when memory is short. */
static bool start_tracker(const struct call *call, struct tracking_mode mode, struct subscriber *target) {
    struct broker *broker = &call->service->broker;
    struct subscriber *own = subscriber_of(&call->session->client, &broker->router.queues);
    struct tracking *tracking = &broker_lock(broker)->tracking;
    bool has_started = own && tracking_start(tracking, own, mode, target);
    broker_unlock(broker);
    if (!has_started) subscriber_release(target);
    if (has_started) call->session->tracker = own->tracker;
    return has_started;
}

/* Turns tracking on, or changes its mode and adds prefixes. */
static bool turn_on(const struct call *call, struct request_to_track *request) {
    if (!check_mode(call, request) || !check_prefixes(call, request)) return false;
    if (request->mode.broadcast && request->prefix_count == 0)
        request->prefixes[request->prefix_count++] = bytes_of("");
    if (request->prefix_count && !subscription_claim(call, request->prefixes, request->prefix_count))
        return false;
    struct broker *broker = &call->service->broker;
    struct target_search target = {.broker = broker, .id = (uint64_t)request->mode.redirect_id};
    if (target.id) clients_each(&call->service->clients, hold_if_sought, &target);
    if (target.id && !target.subscriber)
        return call_require(call, target.was_found, no_target) && call_fail_memory(call);
    bool was_on = call->session->tracker != NULL;
    if (!start_tracker(call, request->mode, target.subscriber)) return call_fail_memory(call);
    bool has_joined = true;
    for (size_t i = 0; has_joined && i < request->prefix_count; i++)
        has_joined = broker_join(broker, &call->session->client, TOPIC_BROADCAST, request->prefixes[i]);
    if (!has_joined && !was_on) turn_off(call);
    broker_update_observer(broker, call->access);
    if (request->prefix_count) {
        /* The store may already hold items with a grace under the new prefixes. */
        struct tracking *tracking = &broker_lock(broker)->tracking;
        tracking->walk_due_ms = time_min(tracking->walk_due_ms, store_now_ms(call->access));
        broker_unlock(broker);
    }
    return has_joined || call_fail_memory(call);
}

void command_client_tracking(struct call *call) {
    struct request_to_track request = {0};
    if (!parse_options(call, &request)) return;
    if (call_has_word(call, 2, "on")) {
        if (turn_on(call, &request)) reply_ok(call->reply);
    } else if (call_has_word(call, 2, "off")) {
        if (call->session->tracker) turn_off(call);
        reply_ok(call->reply);
    } else {
        call_fail_syntax(call, 2);
    }
}

/* ---- The others ---- */

void command_client_caching(struct call *call) {
    struct tracker *tracker = call->session->tracker;
    bool says_yes = call_has_word(call, 2, "yes");
    if (!tracker) {
        call_fail(call,
                  "ERR CLIENT CACHING can be called only when the client is in tracking mode with OPTIN or "
                  "OPTOUT mode enabled");
    } else if (!says_yes && !call_has_word(call, 2, "no")) {
        call_fail_syntax(call, 2);
    } else if (says_yes ? !tracker->mode.opt_in : !tracker->mode.opt_out) {
        reply_error(call->reply, "ERR CLIENT CACHING %s is only valid when tracking is enabled in %s mode.",
                    says_yes ? "YES" : "NO", says_yes ? "OPTIN" : "OPTOUT");
    } else {
        tracker->caching_was_given = true;
        reply_ok(call->reply);
    }
}

void command_client_getredir(struct call *call) {
    reply_integer(call->reply, call->session->tracker ? call->session->tracker->mode.redirect_id : -1);
}

static void reply_flags(struct reply *reply, const struct tracker *tracker) {
    const char *flags[6] = {tracker ? "on" : "off"};
    size_t count = 1;
    struct tracking_mode mode = tracker ? tracker->mode : (struct tracking_mode){0};
    if (mode.broadcast) flags[count++] = "bcast";
    if (mode.opt_in || mode.opt_out) flags[count++] = mode.opt_in ? "optin" : "optout";
    if (tracker && (mode.opt_in || mode.opt_out) && tracker->caching_was_given)
        flags[count++] = mode.opt_in ? "caching-yes" : "caching-no";
    if (mode.no_loop) flags[count++] = "noloop";
    if (tracker && tracker->is_broken) flags[count++] = "broken_redirect";
    reply_set(reply, count);
    for (size_t i = 0; i < count; i++) reply_word(reply, flags[i]);
}

void command_client_trackinginfo(struct call *call) {
    reply_map(call->reply, 3);
    reply_word(call->reply, "flags");
    reply_flags(call->reply, call->session->tracker);
    reply_word(call->reply, "redirect");
    command_client_getredir(call);
    reply_word(call->reply, "prefixes");
    struct bytes prefixes[MOST_PREFIXES + 1];
    size_t count = list_prefixes(call->session->tracker, prefixes);
    reply_array(call->reply, count);
    for (size_t i = 0; i < count; i++) reply_string(call->reply, prefixes[i]);
}
