#include "command/checks.h"

#include "command/server/subscription.h"
#include "command/table.h"
#include "command/transaction.h"

/* Why a command of Redis is not here, for those that are one slip away from ours or that many apps send. */
static const char *why_left_to_redis(struct bytes name) {
    static const struct {
        const char *names, *why;
    } families[] = {
        {"blpop brpop blmove brpoplpush blmpop bzpopmin bzpopmax bzmpop xadd xdel xlen xrange xrevrange "
         "xread "
         "xreadgroup xgroup xack xtrim xinfo xpending xclaim xautoclaim setbit getbit bitcount bitpos bitop "
         "bitfield pfadd pfcount pfmerge geoadd geopos geodist geohash geosearch georadius georadiusbymember",
         "mayfly is a cache and no queue: it has no blocking pops, streams, bitmaps, HyperLogLog or geo."},
        {"zunion zunionstore zinter zinterstore zintercard zdiff zdiffstore zrangestore zmpop",
         "mayfly's commands on sorted sets take one key each."},
        {"hexpire hpexpire hexpireat hpexpireat hpersist httl hpttl hgetex hsetex",
         "a hash has one deadline for all its fields, which EXPIRE sets."},
        {"function fcall cluster replicaof slaveof psync sync sentinel",
         "mayfly has no functions, clusters or replication."},
    };
    for (size_t i = 0; i < COUNT_OF(families); i++) {
        for (const char *word = families[i].names; *word; word += strspn(word, " ")) {
            size_t length = strcspn(word, " ");
            if (name.length == length && strncasecmp(name.data, word, length) == 0) return families[i].why;
            word += length;
        }
    }
    return NULL;
}

bool checks_fail_unknown(const struct call *call, struct bytes name) {
    struct buffer hint = {0};
    const struct command *suggestion = lookup_suggestion(name);
    const char *why = why_left_to_redis(name);
    if (why) {
        buffer_append_text(&hint, why);
    } else if (suggestion) {
        buffer_append_text(&hint, "did you mean ");
        command_append_name(&hint, suggestion);
        buffer_append_text(&hint, "?");
    } else {
        buffer_append_text(&hint, "there is none like it.");
    }
    reply_error(call->reply, "ERR unknown command '%.*s', %.*s HELP lists the commands", SHOWN(name),
                (int)buffer_length(&hint), buffer_contents(&hint).data);
    buffer_free(&hint);
    return false;
}

static bool find_subcommand(struct call *call) {
    if (!call->command->subcommands || call->count == 1) return true;
    const struct command *subcommand = lookup_subcommand(call->command, call->arguments[1]);
    if (!subcommand) {
        session_note_unknown_command(call->session, call->command->name, call->arguments[1]);
        reply_error(call->reply, "ERR unknown subcommand '%.*s'. Try HELP %s.", SHOWN(call->arguments[1]),
                    call->command->name);
        return false;
    }
    call->command = subcommand;
    return true;
}

/* A client that has sent EXEC takes its transaction to be over, whatever the reply. */
static bool fail_arity(const struct call *call) {
    if (call->command->run != command_exec) return call_fail_arity(call);
    transaction_end(call->session);
    return call_fail(
        call, "EXECABORT Transaction discarded because of: wrong number of arguments for 'exec' command");
}

/* Some clients ask on connecting whether they have reached a cluster or a Sentinel: StackExchange.Redis sends
 * CLUSTER NODES and SENTINEL MASTERS, and rueidis CLUSTER SLOTS. They expect an error from a plain server, so
 * nothing is missing that an operator should hear of. */
static bool fail_missing_command(const struct call *call) {
    struct bytes name = call->arguments[0];
    if (bytes_are_word(name, "cluster"))
        return call_fail(call, "ERR This instance has cluster support disabled");
    if (!bytes_are_word(name, "sentinel")) session_note_unknown_command(call->session, "", name);
    return checks_fail_unknown(call, name);
}

OUT_OF_LINE bool checks_pass_all(struct call *call, bool lacks_line_end) {
    const struct session *session = call->session;
    if (!call->command) return fail_missing_command(call);
    if (!find_subcommand(call)) return false;
    unsigned flags = call->command->flags;
    if (lacks_line_end && flags & COMMAND_HAS_EFFECTS)
        return call_fail(call,
                         "ERR the line end is missing, so the request may have been cut off; it was not run");
    if (!checks_fit_arity(call)) return fail_arity(call);
    if (session_needs_auth(session) && !(flags & COMMAND_BEFORE_AUTH))
        return call_fail(call, "NOAUTH Authentication required.");
    if (session->client.in_transaction && flags & COMMAND_NOT_IN_MULTI)
        return call_fail(call, "ERR Command not allowed inside a transaction");
    if (subscription_is_stream(session) && !(flags & COMMAND_WHILE_STREAMING))
        return call_fail(call, "ERR this connection is an event stream; RESET or QUIT ends it");
    if (subscription_is_exclusive(call) && !(flags & COMMAND_WHILE_SUBSCRIBED)) {
        reply_error(call->reply,
                    "ERR Can't execute '%s': only (P)SUBSCRIBE / (P)UNSUBSCRIBE / PING / QUIT / RESET are "
                    "allowed in this context",
                    call->command->name);
        return false;
    }
    return true;
}
