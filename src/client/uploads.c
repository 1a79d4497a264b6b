#include "client/uploads.h"

#include "base/arithmetic.h"

enum {
    /* The rest of the budget must hold the largest request, which is 9/16 of it, and its buffer's slack. */
    SHARE_OF_BUDGET = 3,
    MODEST_SHARE_OF_BUDGET = 16, /* it is part of the uploads' share */
    MODEST_CLAIMS_AT_ONCE = 8,
};

void uploads_init(struct uploads *uploads) {
    *uploads = (struct uploads){0};
    pthread_mutex_init(&uploads->mutex, NULL);
    list_init(&uploads->queue);
}

void uploads_destroy(struct uploads *uploads) {
    pthread_mutex_destroy(&uploads->mutex);
}

/* This function and the next four run with the mutex held. */
static struct upload_claim *first_in_queue(const struct uploads *uploads, bool only_modest) {
    LIST_EACH(link, &uploads->queue) {
        struct upload_claim *claim = CONTAINER_OF(link, struct upload_claim, link);
        if (claim->is_modest || !only_modest) return claim;
    }
    return NULL;
}

/* Takes `served` out of the queue, and wakes the uploads that may now have their turn. */
static void let_next_try(struct uploads *uploads, struct upload_claim *served) {
    if (served->is_queued) {
        list_remove(&served->link);
        served->is_queued = false;
        uploads->queued--;
    }
    struct upload_claim *first = first_in_queue(uploads, false), *modest = first_in_queue(uploads, true);
    if (first) first->wake(first->context);
    if (modest && modest != first) modest->wake(modest->context);
}

static bool is_next(const struct uploads *uploads, const struct upload_claim *claim, bool among_modest) {
    const struct upload_claim *first = first_in_queue(uploads, among_modest);
    return !first || first == claim;
}

static bool grant_from_modest_share(struct uploads *uploads, struct upload_claim *claim, size_t growth,
                                    size_t budget) {
    if (!claim->is_modest || !is_next(uploads, claim, true) ||
        uploads->modest_bytes + growth > budget / MODEST_SHARE_OF_BUDGET)
        return false;
    uploads->modest_bytes += growth;
    claim->modest_bytes += growth;
    return true;
}

static bool grant_in_turn(struct uploads *uploads, struct upload_claim *claim, size_t growth, bool fits) {
    if (uploads->overdrawn == claim) return true;
    if (!is_next(uploads, claim, false) || (!fits && uploads->overdrawn)) return false;
    if (fits) {
        uploads->reserved_bytes += growth;
    } else {
        uploads->reserved_bytes -= claim->bytes - claim->modest_bytes;
        uploads->overdrawn = claim;
    }
    return true;
}

bool uploads_reserve(struct uploads *uploads, struct upload_claim *claim, size_t bytes, size_t held_bytes,
                     size_t budget) {
    if (bytes <= claim->bytes && !claim->is_queued) return true;
    size_t growth = size_excess(bytes, claim->bytes);
    size_t share = budget / SHARE_OF_BUDGET - budget / MODEST_SHARE_OF_BUDGET;
    bool is_within_budget = held_bytes + growth <= budget;
    pthread_mutex_lock(&uploads->mutex);
    claim->is_modest = bytes <= budget / MODEST_SHARE_OF_BUDGET / MODEST_CLAIMS_AT_ONCE;
    bool is_granted =
        (is_within_budget && grant_from_modest_share(uploads, claim, growth, budget)) ||
        grant_in_turn(uploads, claim, growth, is_within_budget && uploads->reserved_bytes + growth <= share);
    if (is_granted) claim->bytes += growth;
    if (is_granted && claim->is_queued) {
        let_next_try(uploads, claim);
    } else if (!is_granted && !claim->is_queued) {
        list_append(&uploads->queue, &claim->link);
        claim->is_queued = true;
        uploads->queued++;
    }
    pthread_mutex_unlock(&uploads->mutex);
    return is_granted;
}

void uploads_release(struct uploads *uploads, struct upload_claim *claim) {
    if (claim->bytes == 0 && !claim->is_queued) return;
    pthread_mutex_lock(&uploads->mutex);
    if (uploads->overdrawn == claim) {
        uploads->overdrawn = NULL;
    } else {
        uploads->reserved_bytes -= claim->bytes - claim->modest_bytes;
    }
    uploads->modest_bytes -= claim->modest_bytes;
    claim->bytes = claim->modest_bytes = 0;
    let_next_try(uploads, claim);
    pthread_mutex_unlock(&uploads->mutex);
}
