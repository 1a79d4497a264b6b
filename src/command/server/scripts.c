/* EVAL and SCRIPT. All but SCRIPT KILL run in the store's script transaction. There is only one of those at a
 * time, so the cache of scripts and the sandbox need no lock of their own. */
#include "command/server/scripts.h"

#include <stdlib.h>

#include "base/clock.h"
#include "base/units.h"
#include "changelog/changelog.h"
#include "command/checks.h"
#include "command/execute.h"
#include "command/reply_guess.h"
#include "command/server/handlers.h"
#include "command/table.h"
#include "script/sandbox.h"

enum { FIRST_KEY = 3 };

struct scripts {
    struct sandbox sandbox;
    struct script_cache cache;
};

/* One script being run. */
struct evaluation {
    const struct call *call;
    struct scripts *scripts;
    struct lua_script *script;
    bool is_read_only;
    bool is_admitted;  /* the limits have agreed to its writes */
    size_t read_bytes; /* of the replies that its commands have given it */
    struct timespec time;
};

static void destroy_scripts(struct scripts *scripts) {
    sandbox_clear(&scripts->sandbox);
    script_cache_clear(&scripts->cache);
    free(scripts);
}

static bool check_enabled(const struct call *call) {
    return LIKELY(call->options->allows_scripts) ||
           call_fail(call, "ERR scripts are disabled: the setting `scripts` is off");
}

OUT_OF_LINE static struct scripts *create_scripts(const struct call *call) {
    struct failure failure = {"OOM the system has no memory left for scripts"};
    struct scripts *scripts = library_load(&failure) ? calloc(1, sizeof *scripts) : NULL;
    if (!scripts) {
        call_fail(call, failure.text);
        return NULL;
    }
    sandbox_init(&scripts->sandbox);
    script_cache_init(&scripts->cache);
    call->service->destroy_scripts = destroy_scripts;
    call->service->scripts = scripts;
    return scripts;
}

/* NULL after an error. */
static struct scripts *open_scripts(const struct call *call) {
    if (!check_enabled(call)) return NULL;
    return LIKELY(call->service->scripts) ? call->service->scripts : create_scripts(call);
}

struct scripts_stats scripts_get_stats(struct service *service) {
    const struct scripts *scripts = service->scripts;
    if (!scripts) return (struct scripts_stats){0};
    return (struct scripts_stats){scripts->cache.count, scripts->cache.evictions, scripts->sandbox.idle_bytes,
                                  scripts->cache.pinned_bytes + scripts->cache.unpinned_bytes};
}

void scripts_reset_stats(struct service *service) {
    if (service->scripts) service->scripts->cache.evictions = 0;
}

/* Commands from a script */

static bool must_stop(const struct call *call) {
    return guard_must_stop(&call->service->scripts->sandbox.guard);
}

static bool is_barred(const struct command *command) {
    return command->flags & (COMMAND_NOT_IN_SCRIPT | COMMAND_NOT_IN_MULTI | COMMAND_NOT_QUEUED);
}

static bool check_command(struct evaluation *evaluation, struct call *call) {
    const struct command *command = lookup_command(call->arguments[0]);
    bool has_parent = command && !is_barred(command) && command->subcommands && call->count > 1;
    const char *parent = has_parent ? command->name : "";
    if (has_parent) command = lookup_subcommand(command, call->arguments[1]);
    if (!command) {
        session_note_unknown_command(call->session, parent, call->arguments[has_parent ? 1 : 0]);
        return call_fail(call, "ERR Unknown Redis command called from script");
    }
    call->command = command;
    if (is_barred(command)) return call_fail(call, "ERR This Redis command is not allowed from script");
    if (!checks_fit_arity(call))
        return call_fail(call, "ERR Wrong number of args calling Redis command from script");
    if (!(command->flags & COMMAND_HAS_EFFECTS)) return true;
    if (evaluation->is_read_only)
        return call_fail(call, "ERR Write commands are not allowed from read-only scripts.");
    struct guard *guard = &evaluation->scripts->sandbox.guard;
    if (UNLIKELY(changelog_step_bytes() >= guard->limits.write_bytes)) guard_stop(guard, GUARD_WRITE_LIMIT);
    return guard_begin_writing(guard) || call_fail(call, "ERR the script was killed");
}

/* The best guess at what a script will add is its arguments, less the declared items that it may replace. An
 * entry of KEYS that is too long for a key is data too. */
static size_t guess_added_bytes(const struct call *eval) {
    size_t bytes = 0;
    for (size_t i = FIRST_KEY; i < eval->count; i++)
        if (i >= FIRST_KEY + eval->key_count || eval->arguments[i].length > MAX_KEY_BYTES)
            bytes += eval->arguments[i].length;
    for (size_t i = 0; i < eval->key_count && !store_has_room_for(eval->access, bytes, 0); i++) {
        if (eval->keys[i].name.length > MAX_KEY_BYTES) continue;
        struct store_item item;
        store_lock(eval->access, &eval->keys[i]);
        if (store_find(eval->access, &eval->keys[i], STORE_PEEK, &item))
            bytes = size_excess(bytes, item.footprint);
        store_unlock(eval->access);
    }
    return bytes;
}

/* Before each command that has an effect. A script is refused before the first, or it may finish. There is
 * one exception, without which no script could ever empty an overfull cache: one that brings no data and has
 * never been seen to add any is let through. */
static bool admit(struct evaluation *evaluation, const struct call *call) {
    enum { NO_DATA_BYTES = 1 << 10 };
    if (may_add_data(call->command)) evaluation->script->has_added = true;
    if (!evaluation->is_admitted) {
        /* The limits stand still only while a shard is held. */
        store_lock_keys(call->access, call->keys, call->key_count);
        size_t bytes = guess_added_bytes(evaluation->call);
        enum store_result result = store_admit_transaction(call->access, bytes, 0);
        store_unlock(call->access);
        bool only_removes = !evaluation->script->has_added && bytes < NO_DATA_BYTES;
        if (!only_removes && !call_check_stored(call, result)) return false;
        evaluation->is_admitted = true;
    }
    if (call->command->flags & COMMAND_ACTS) store_finish_transaction(call->access);
    return true;
}

/* Just before its first effect is a script's last chance to wait for room. It is likely to return what it has
 * read until then, as in LRANGE and then DEL. */
static bool claim_for_reads(const struct evaluation *evaluation, const struct call *call) {
    return call_claim(call)->has_acted ||
           reply_guess_claim(call, size_min(evaluation->read_bytes, call->options->script_memory_bytes));
}

static bool may_run(void *evaluation, const struct call *call) {
    return checks_fit_keys(call) && (!(call->command->flags & COMMAND_HAS_EFFECTS) ||
                                     (claim_for_reads(evaluation, call) && admit(evaluation, call)));
}

static void run_command(void *context, const struct bytes *arguments, size_t count, struct reply *reply) {
    struct evaluation *evaluation = context;
    struct call call = *evaluation->call;
    call.arguments = arguments;
    call.count = count;
    call.reply = reply;
    call.is_nested = true;
    call.script_time = &evaluation->time;
    call.must_stop = must_stop;
    struct command_counter *counter = &call.session->executor->commands;
    struct command_slot *script = counter->running;
    if (!check_command(evaluation, &call)) return;
    reply->listener = &counter->script_errors;
    counter->running = NULL;
    execute_nested(&call, may_run, evaluation);
    evaluation->read_bytes += buffer_length(reply->out);
    counter->running = script;
    reply->listener = NULL;
}

/* For redis.acl_check_cmd. A client that may run scripts may run every command, since there is only one user.
 */
static void check_rights(void *context, const struct bytes *arguments, size_t count, struct reply *reply) {
    (void)context;
    const struct command *command = lookup_command(arguments[0]);
    if (command && command->subcommands && count > 1) command = lookup_subcommand(command, arguments[1]);
    if (command) {
        reply_integer(reply, 1);
    } else {
        reply_error(reply, "ERR Invalid command passed to redis.acl_check_cmd()");
    }
}

/* EVAL */

static struct sandbox_job job_for(const struct call *call, struct lua_script *script) {
    return (struct sandbox_job){.script = script,
                                .limits = {.memory_bytes = call->options->script_memory_bytes,
                                           .timeout_ms = call->options->script_timeout_ms,
                                           .write_bytes = call->options->script_write_bytes,
                                           .is_in_exec = call->is_nested},
                                .now_ns = call->is_nested ? clock_monotonic_ns() : store_now_ns(call->access),
                                .reply = call->reply};
}

/* NULL after an error. The caller trims the cache. */
static struct lua_script *find_or_add(const struct call *call, struct scripts *scripts, struct bytes text) {
    struct lua_script *script = script_cache_find_text(&scripts->cache, text);
    if (LIKELY(script)) return script;
    if (!(script = script_create(text))) {
        call_fail_memory(call);
        return NULL;
    }
    struct sandbox_job job = job_for(call, script);
    if (!sandbox_compile(&scripts->sandbox, &job)) {
        free(script);
        return NULL;
    }
    script_cache_add(&scripts->cache, script);
    return script;
}

static void trim_cache(const struct call *call, struct scripts *scripts) {
    size_t most_bytes = call->options->script_memory_bytes / 8;
    for (struct lua_script *script = NULL; (script = script_cache_evict(&scripts->cache, most_bytes));) {
        sandbox_forget(&scripts->sandbox, script);
        free(script);
    }
}

static struct lua_script *find_digest(const struct call *call, struct bytes digest) {
    struct scripts *scripts = call->service->scripts;
    return scripts ? script_cache_find_digest(&scripts->cache, digest) : NULL;
}

static bool check_key_count(const struct call *call) {
    int64_t count = 0;
    if (!call_integer(call, FIRST_KEY - 1, &count)) return false;
    if (count < 0) return call_fail(call, "ERR Number of keys can't be negative");
    return (size_t)count <= call->count - FIRST_KEY ||
           call_fail(call, "ERR Number of keys can't be greater than number of args");
}

/* A script's earlier replies tell more about its next one than its keys do. False if it has to wait. */
static bool claim_for_reply(const struct call *call, const struct lua_script *script) {
    if (call->is_nested || !(call->command->flags & COMMAND_HAS_EFFECTS)) return true;
    if (LIKELY(script->reply_bytes)) return reply_guess_claim(call, script->reply_bytes);
    return reply_guess_is_needless(call) || reply_guess_claim(call, reply_guess_bytes(call));
}

/* A long reply is forgotten gradually. One that was cut short would have been longer. */
static void remember_reply(const struct call *call, struct lua_script *script, size_t length) {
    if (claim_fell_short(call_claim(call))) {
        if (!call_claim(call)->has_acted) return;
        length = size_max(2 * length, call->options->script_memory_bytes);
    }
    script->reply_bytes = size_max(length, script->reply_bytes - script->reply_bytes / 4);
}

static void evaluate(const struct call *call, struct lua_script *script) {
    if (!claim_for_reply(call, script)) return;
    struct scripts *scripts = call->service->scripts;
    struct evaluation evaluation = {.call = call,
                                    .scripts = scripts,
                                    .script = script,
                                    .is_admitted = call->is_nested, /* by its EXEC */
                                    .is_read_only = script->is_read_only ||
                                                    !(call->command->flags & COMMAND_HAS_EFFECTS)};
    struct sandbox_job job = job_for(call, script);
    job.arguments = call->arguments + FIRST_KEY;
    job.key_count = call->key_count;
    job.count = call->count - FIRST_KEY;
    job.run_command = run_command;
    job.check_rights = check_rights;
    job.context = &evaluation;
    job.mimics_redis = call->session->mimics_redis;
    script_cache_mark_used(&scripts->cache, script);
    store_begin_transaction(call->access);
    for (size_t i = 0; i < call->key_count; i++) store_pin(call->access, call->keys[i].hash);
    uint8_t database = (uint8_t)session_database(call->session);
    size_t reply_start = buffer_length(call->reply->out);
    sandbox_run(&scripts->sandbox, &job);
    remember_reply(call, script, size_excess(buffer_length(call->reply->out), reply_start));
    atomic_store_explicit(&call->session->client.database, database, memory_order_relaxed);
}

void command_eval(struct call *call) {
    struct scripts *scripts = check_key_count(call) ? open_scripts(call) : NULL;
    struct lua_script *script = scripts ? find_or_add(call, scripts, call->arguments[1]) : NULL;
    if (!script) return;
    evaluate(call, script);
    trim_cache(call, scripts);
}

void command_evalsha(struct call *call) {
    if (!check_enabled(call) || !check_key_count(call)) return;
    struct lua_script *script = find_digest(call, call->arguments[1]);
    if (LIKELY(script)) {
        evaluate(call, script);
    } else {
        call_fail(call, "NOSCRIPT No matching script. Please use EVAL.");
    }
}

/* SCRIPT */

void command_script_load(struct call *call) {
    struct scripts *scripts = open_scripts(call);
    struct lua_script *script = scripts ? find_or_add(call, scripts, call->arguments[2]) : NULL;
    if (!script) return;
    char limit[UNITS_TEXT_BYTES];
    if (script_cache_pin(&scripts->cache, script, call->options->script_memory_bytes)) {
        reply_word(call->reply, script->digest);
    } else {
        reply_error(call->reply, "OOM the loaded scripts fill script_memory (%s); SCRIPT FLUSH removes them",
                    units_format_size(limit, call->options->script_memory_bytes));
    }
    trim_cache(call, scripts);
}

void command_script_exists(struct call *call) {
    if (!check_enabled(call)) return;
    reply_array(call->reply, call->count - 2);
    for (size_t i = 2; i < call->count; i++)
        reply_integer(call->reply, find_digest(call, call->arguments[i]) != NULL);
}

void command_script_show(struct call *call) {
    if (!check_enabled(call)) return;
    const struct lua_script *script = find_digest(call, call->arguments[2]);
    if (script) {
        reply_string(call->reply, script->text);
    } else {
        call_fail(call, "NOSCRIPT No matching script.");
    }
}

void command_script_flush(struct call *call) {
    struct scripts *scripts = call->service->scripts;
    if (!check_enabled(call)) return;
    if (call->count > 3 ||
        (call->count == 3 && !call_has_word(call, 2, "sync") && !call_has_word(call, 2, "async"))) {
        call_fail(call, "ERR SCRIPT FLUSH only support SYNC|ASYNC option");
        return;
    }
    if (scripts) {
        script_cache_clear(&scripts->cache);
        sandbox_clear(&scripts->sandbox);
    }
    reply_ok(call->reply);
}

void command_script_kill(struct call *call) {
    struct scripts *scripts = call->service->scripts;
    enum guard_phase phase = scripts ? guard_kill(&scripts->sandbox.guard) : PHASE_IDLE;
    if (phase == PHASE_IDLE) {
        call_fail(call, "NOTBUSY No scripts in execution right now.");
    } else if (phase == PHASE_WRITING) {
        call_fail(call, "UNKILLABLE the script has written already, so only script_timeout ends it");
    } else {
        reply_ok(call->reply);
    }
}
