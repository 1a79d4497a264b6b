#include "store/insight/frequent.h"

enum { BUCKET_SLOTS = 8 };

/* Each hash starts at its own slot of the bucket, so that newcomers do not all displace each other. */
static int slot_at(uint64_t hash, unsigned probe) {
    unsigned start = (unsigned)(hash >> 8) % FREQUENT_SLOTS;
    return (int)(start / BUCKET_SLOTS * BUCKET_SLOTS + (start + probe) % BUCKET_SLOTS);
}

int frequent_find(const struct frequent *frequent, uint64_t hash) {
    for (unsigned probe = 0; probe < BUCKET_SLOTS; probe++) {
        int slot = slot_at(hash, probe);
        if (frequent->hashes[slot] == hash && frequent->votes[slot]) return slot;
    }
    return NO_SLOT;
}

struct vote frequent_vote(struct frequent *frequent, uint64_t hash) {
    int slot = frequent_find(frequent, hash);
    if (slot != NO_SLOT) {
        if (frequent->votes[slot] < UINT8_MAX) frequent->votes[slot]++;
        return (struct vote){.slot = slot};
    }
    slot = slot_at(hash, 0);
    for (unsigned probe = 1; probe < BUCKET_SLOTS; probe++)
        if (frequent->votes[slot_at(hash, probe)] < frequent->votes[slot]) slot = slot_at(hash, probe);
    if (frequent->votes[slot] > 1) {
        frequent->votes[slot]--;
        return (struct vote){.slot = NO_SLOT};
    }
    frequent->hashes[slot] = hash;
    frequent->votes[slot] = 1;
    return (struct vote){slot, true};
}
