#include "service/claim.h"

#include "base/arithmetic.h"

enum {
    UNCLAIMED_SCRATCH_BYTES = 256 << 10, /* part of what the sizing table allows each thread */
    /* A reply this short always gets its memory, so that small requests never wait for large ones. */
    SHORT_REPLY_BYTES = 2 << 10,
    SHORT_TRANSACTION_REPLY_BYTES = 64 << 10,
    LEAST_GROWTH_BYTES = 4 << 10,
    /* Unused capacity counts against the budget too, and the kernel grows a large buffer without a copy. */
    LARGE_GROWTH_BYTES = 256 << 10,
};

/* More than any budget, and small enough to add to. */
#define ENDLESS_BYTES (SIZE_MAX / 4)

static size_t counted_scratch_bytes(const struct claim *claim) {
    return size_excess(size_max(claim->scratch_bytes, claim->set_aside_bytes), UNCLAIMED_SCRATCH_BYTES);
}

static size_t needed_bytes(const struct claim *claim) {
    return claim->reply_bytes + claim->kept_bytes + counted_scratch_bytes(claim);
}

static enum budget_priority priority_of(const struct claim *claim) {
    if (claim->has_acted) return BUDGET_URGENT;
    if (claim_reply_start(claim) > 0) return BUDGET_AHEAD;
    return claim->is_last_try ? BUDGET_URGENT : BUDGET_IN_TURN;
}

static struct budget_claim raising_to(const struct claim *claim, size_t bytes,
                                      enum budget_priority priority) {
    return (struct budget_claim){size_excess(bytes, claim->claimed_bytes), claim->claimed_bytes,
                                 counted_scratch_bytes(claim) + claim->request_bytes, priority};
}

/* Adds `bytes` to one of the claim's uses, if the budget grants what that takes. */
static bool grow(struct claim *claim, size_t *use, size_t bytes, enum budget_priority priority) {
    if (!claim->client) return true;
    claim->is_used = true;
    *use += bytes;
    struct budget_claim more = raising_to(claim, needed_bytes(claim), priority);
    if (more.bytes && !budget_claim(claim->clients, claim->client, more, *claim->budget)) {
        *use -= bytes;
        return false;
    }
    claim->claimed_bytes += more.bytes;
    return true;
}

static bool grow_or_fall_short(struct claim *claim, size_t *use, size_t bytes) {
    if (claim_fell_short(claim)) return false;
    bytes = size_min(bytes, ENDLESS_BYTES);
    if (grow(claim, use, bytes, priority_of(claim))) return true;
    *use += bytes;
    claim->lacking_bytes = needed_bytes(claim);
    claim->lacks_reply_room = use == &claim->reply_bytes;
    *use -= bytes;
    return false;
}

/* Returns as much of a buffer's wish as the budget has to spare, or 0 if that is hardly more than `least`. */
static size_t grow_generously(struct claim *claim, size_t *use, size_t least, size_t wished) {
    size_t extra = wished - least;
    if (extra > LARGE_GROWTH_BYTES) extra /= 2;
    for (; extra >= LEAST_GROWTH_BYTES && !claim_fell_short(claim); extra /= 2)
        if (grow(claim, use, least + extra, priority_of(claim))) return least + extra;
    return 0;
}

static size_t pay(struct claim *claim, size_t *use, size_t least, size_t wished) {
    size_t granted = grow_generously(claim, use, least, wished);
    if (granted) return granted;
    granted = size_min(wished, least + LEAST_GROWTH_BYTES);
    return grow_or_fall_short(claim, use, granted) ? granted : 0;
}

static size_t pay_for_scratch(struct payer *payer, size_t least, size_t wished) {
    struct claim *claim = CONTAINER_OF(payer, struct claim, for_scratch);
    return pay(claim, &claim->scratch_bytes, least, wished);
}

static size_t pay_for_keeping(struct payer *payer, size_t least, size_t wished) {
    struct claim *claim = CONTAINER_OF(payer, struct claim, for_keeping);
    return pay(claim, &claim->kept_bytes, least, wished);
}

/* The reply may have begun in a buffer of the worker's, which the client takes over if it cannot send it all.
 */
static void measure_reply(struct claim *claim) {
    size_t held_bytes = output_held_bytes(CONTAINER_OF(claim->out, struct output, text));
    claim->reply_bytes = size_excess(held_bytes, claim->charged_output_bytes);
}

static size_t pay_for_replies(struct payer *payer, size_t least, size_t wished) {
    struct claim *claim = CONTAINER_OF(payer, struct claim, for_replies);
    if (!claim->client) return wished;
    measure_reply(claim);
    size_t length = size_excess(output_written_bytes(claim->out), claim_reply_start(claim)) + least;
    bool is_short = length <= (claim->has_acted ? SHORT_TRANSACTION_REPLY_BYTES : SHORT_REPLY_BYTES);
    if (!claim->reply_is_final && !is_short) return pay(claim, &claim->reply_bytes, least, wished);
    size_t granted = grow_generously(claim, &claim->reply_bytes, least, wished);
    if (granted) return granted;
    /* The client would be closed for this reply after its turn. Failing closes it without the memory. */
    if (claim->reply_bytes + least > *claim->budget + LARGE_GROWTH_BYTES) return 0;
    granted = size_min(wished, least + LEAST_GROWTH_BYTES);
    grow(claim, &claim->reply_bytes, granted, BUDGET_FORCED);
    return granted;
}

void claim_init(struct claim *claim, struct clients *clients, const size_t *budget) {
    *claim = (struct claim){.for_replies = {pay_for_replies},
                            .for_scratch = {pay_for_scratch},
                            .for_keeping = {pay_for_keeping},
                            .clients = clients,
                            .budget = budget};
}

/* ---- Claiming by hand ---- */

bool claim_scratch(struct claim *claim, size_t bytes) {
    return grow_or_fall_short(claim, &claim->scratch_bytes, bytes);
}

bool claim_to_keep(struct claim *claim, size_t bytes) {
    return grow_or_fall_short(claim, &claim->kept_bytes, bytes);
}

bool claim_set_aside(struct claim *claim, size_t bytes) {
    claim->set_aside_bytes = 0;
    return grow_or_fall_short(claim, &claim->set_aside_bytes, claim->scratch_bytes + bytes);
}

bool claim_ahead(struct claim *claim, size_t bytes) {
    size_t kept_bytes = claim->kept_bytes;
    bool is_granted = claim_to_keep(claim, bytes);
    claim->kept_bytes = kept_bytes;
    return is_granted;
}

bool claim_if_spare(struct claim *claim, size_t bytes) {
    return grow(claim, &claim->scratch_bytes, bytes, BUDGET_AHEAD);
}

static void count_loose(struct claim *claim, size_t bytes) {
    claim->loose_bytes += bytes;
    claim->client->should_recount = true;
}

bool claim_loose_value(struct claim *claim, size_t bytes) {
    bool is_granted = claim_to_keep(claim, bytes);
    if (is_granted) count_loose(claim, bytes);
    claim->lacks_reply_room |= !is_granted;
    return is_granted;
}

bool claim_note_loose_values(struct claim *claim, size_t bytes) {
    grow(claim, &claim->kept_bytes, bytes, BUDGET_FORCED);
    count_loose(claim, bytes);
    return claim->loose_bytes <= *claim->budget;
}

/* ---- Falling short ---- */

void claim_note_failed_reply(struct claim *claim) {
    if (claim_fell_short(claim) || claim->reply_is_final) return;
    claim->is_used = claim->lacks_reply_room = true;
    claim->lacking_bytes = ENDLESS_BYTES;
}

bool claim_is_worth_retrying(const struct claim *claim) {
    if (claim->has_acted || claim->lacking_bytes == ENDLESS_BYTES) return false;
    /* Earlier requests of the same client take room too, until their replies are out. */
    if (claim_reply_start(claim) > 0) return true;
    struct budget_claim all = raising_to(claim, 0, BUDGET_URGENT);
    all.bytes = claim->lacking_bytes;
    all.earlier_bytes = 0;
    if (!claim->lacks_reply_room) all.fleeting_bytes += claim->lacking_bytes;
    return !claim->is_last_try && budget_could_ever_grant(claim->client, all, *claim->budget);
}

void claim_take_back_reply(struct claim *claim) {
    struct buffer *out = claim->out;
    output_detach(out, claim->start_attached_bytes);
    buffer_truncate(out, claim->start_length);
    out->failed = false;
    if (claim->reply_bytes == 0) return;
    output_trim(CONTAINER_OF(out, struct output, text));
    measure_reply(claim);
}

void claim_forgive(struct claim *claim) {
    claim->lacking_bytes = 0;
    claim->lacks_reply_room = false;
    claim->reply_is_final = true;
    claim->refusals++;
}

enum budget_turn claim_wait(struct claim *claim, size_t lacking_bytes, int64_t now_ms) {
    struct budget_claim more = raising_to(claim, lacking_bytes, BUDGET_IN_TURN);
    enum budget_turn turn = budget_wait(claim->clients, claim->client, &more, *claim->budget, now_ms);
    if (turn == BUDGET_WAIT) return turn;
    claim->is_used = claim->has_waited = true;
    claim->is_last_try = turn == BUDGET_LAST_TRY;
    if (turn == BUDGET_GO) claim->claimed_bytes += more.bytes;
    return turn;
}

void claim_end_try(struct claim *claim, bool waits_again) {
    if (claim->has_waited && !waits_again) budget_leave_queue(claim->clients, claim->client);
    claim->has_waited = claim->is_last_try = false;
}

enum budget_turn claim_between_turns(struct claim *claim, struct client *client, size_t bytes,
                                     bool may_refuse, int64_t now_ms) {
    claim->client = client;
    enum budget_turn turn = BUDGET_GO;
    if (client->waiter.is_queued || !grow(claim, &claim->kept_bytes, bytes, BUDGET_IN_TURN)) {
        turn = claim_wait(claim, bytes, now_ms);
        enum budget_priority priority = may_refuse ? BUDGET_URGENT : BUDGET_FORCED;
        if (turn != BUDGET_WAIT && grow(claim, &claim->kept_bytes, bytes, priority)) turn = BUDGET_GO;
        claim_end_try(claim, false);
    }
    claim->client = NULL;
    return turn;
}

void claim_release(struct claim *claim) {
    if (claim->claimed_bytes) budget_release(claim->clients, claim->claimed_bytes);
    claim_init(claim, claim->clients, claim->budget);
}
