/* The memory that the running request has claimed from max_client_buffers; see client/budget.h. Each executor
 * has one claim, which serves the client whose turn it is.
 *
 * Most code claims without knowing it, because the reply's buffer and the arena have the claim as their
 * payer. Other memory is claimed by a call here, before it is allocated and before anything is changed.
 *
 * When a claim is denied, the request "falls short". The handler just returns, having changed nothing. Its
 * protocol then takes the reply back, and either runs the request again when there is room or answers with an
 * error (operation_wait_for_room). So a denial must never follow a change:
 *
 *   - The reply of a command with effects is "final": it is short, and gets its memory whatever the budget
 * says.
 *   - A command with effects and a long reply, such as a pop, writes the reply first and changes the key only
 * if the reply has fitted (call_reply_first).
 *   - A transaction that "has acted" cannot be run again. Its claims pass the queue, and a command that falls
 *     short even so gets an error in its place. */
#pragma once

#include "client/budget.h"
#include "protocol/output.h"

struct claim {
    /* The owner sets these for a turn. */
    struct client *client; /* NULL between turns, when all is granted and charged afterwards */
    struct buffer *out;
    size_t charged_output_bytes; /* the memory of `out` that the client is charged for already */

    size_t start_length, start_attached_bytes; /* where the request's reply starts in `out` */
    bool reply_is_final;

    bool is_used; /* if not, all that follows is zero */
    bool has_acted;
    bool has_waited, is_last_try; /* the request has waited, and its client is at the front of the queue */
    bool lacks_reply_room;        /* what fell short was the reply */
    unsigned refusals;
    size_t request_bytes; /* see claim_note_large_request */
    size_t lacking_bytes; /* if the request fell short: the least that it needs in all */
    size_t claimed_bytes; /* taken from the budget, to cover the next three */
    size_t reply_bytes, kept_bytes, scratch_bytes;
    size_t set_aside_bytes; /* scratch that is covered even while it is not in use */
    size_t loose_bytes;     /* the part of `kept_bytes` for values that only the reply keeps alive */

    struct payer for_replies;
    struct payer for_scratch; /* memory that is freed when the command ends */
    struct payer for_keeping; /* memory that the session holds on to, and is charged for after the turn */
    struct clients *clients;
    const size_t *budget;
};

void claim_init(struct claim *claim, struct clients *clients, const size_t *budget);

static inline void claim_begin_request(struct claim *claim) {
    claim->start_length = buffer_length(claim->out);
    claim->start_attached_bytes = output_attached_bytes(claim->out);
}

static inline size_t claim_reply_start(const struct claim *claim) {
    return claim->start_length + claim->start_attached_bytes;
}

/* `bytes` of what the client holds will be freed once the request has run, so the request may overdraw the
 * budget a little. */
static inline void claim_note_large_request(struct claim *claim, size_t bytes) {
    claim->is_used = true;
    claim->request_bytes = bytes;
}

/* After each request, if the claim is used. */
static inline void claim_end_request(struct claim *claim) {
    claim->has_acted = false;
    claim->request_bytes = claim->set_aside_bytes = claim->refusals = 0;
}

/* All of these are false if the request falls short. */
bool claim_scratch(struct claim *claim, size_t bytes);
bool claim_to_keep(struct claim *claim, size_t bytes);

/* For a value in the reply whose item is about to go. */
bool claim_loose_value(struct claim *claim, size_t bytes);

/* Makes sure that `bytes` more of scratch can be had at any time until the request ends. */
bool claim_set_aside(struct claim *claim, size_t bytes);

/* Makes sure that the request can have `bytes` more, for whatever purpose. */
bool claim_ahead(struct claim *claim, size_t bytes);

/* Scratch that the request can do without, so a denial leaves no mark. */
bool claim_if_spare(struct claim *claim, size_t bytes);

/* For values in the reply whose items have gone already. False if the budget could never hold them. */
bool claim_note_loose_values(struct claim *claim, size_t bytes);

static inline bool claim_fell_short(const struct claim *claim) {
    return UNLIKELY(claim->lacking_bytes);
}

/* For a reply whose buffer has failed. If the budget was not the cause, the system has no memory. */
void claim_note_failed_reply(struct claim *claim);

/* Whether a request that fell short should be run again, and not refused. */
bool claim_is_worth_retrying(const struct claim *claim);

/* Empties `out` from the start of the request's reply on, and frees what that took. */
void claim_take_back_reply(struct claim *claim);

/* Forgets that the request fell short, and lets the next reply through, which is the error. */
void claim_forgive(struct claim *claim);

/* Waits in the budget's queue. Unless the result is BUDGET_WAIT, run the request now. */
enum budget_turn claim_wait(struct claim *claim, size_t lacking_bytes, int64_t now_ms);

/* Once that request has run. Lets the next waiter go, unless the request fell short again. */
void claim_end_try(struct claim *claim, bool waits_again);

/* For memory that no running request asks for, such as a request that is still arriving. After BUDGET_WAIT
 * the client is in the budget's queue. BUDGET_LAST_TRY is a refusal. Unless `may_refuse`, the memory is
 * granted then all the same, and the largest holder is closed for it. */
enum budget_turn claim_between_turns(struct claim *claim, struct client *client, size_t bytes,
                                     bool may_refuse, int64_t now_ms);

static inline bool claim_for_upload(struct claim *claim, struct client *client, size_t bytes,
                                    int64_t now_ms) {
    return claim_between_turns(claim, client, bytes, false, now_ms) == BUDGET_GO;
}

/* Once the client has been charged for what it still holds. */
void claim_release(struct claim *claim);
