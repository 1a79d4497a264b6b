/* Finds the compressed items that are read often, so that the compressor can make them raw again.
 *
 * Each slot counts the reads of one key. Reads of other keys that hash to the slot wear the count down, and
 * finally take the slot over. A key whose count gets high enough is nominated to the compressor. Thread-safe
 * without locks: a race only loses a count. All zeros is an empty table. */
#pragma once

#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>

enum { REREAD_SLOTS = 1 << 14, REREAD_NOMINEES = 512 };

struct rereads {
    _Atomic uint16_t slots[REREAD_SLOTS];       /* 12 bits of fingerprint, and 4 of count */
    _Atomic uint64_t nominees[REREAD_NOMINEES]; /* hashes that have become hot, or 0 */
    _Atomic bool has_nominees;
};

void rereads_note(struct rereads *rereads, uint64_t hash);
bool rereads_are_many(const struct rereads *rereads, uint64_t hash);
void rereads_forget(struct rereads *rereads);

/* For the compressor's thread only. False if no key is nominated. */
bool rereads_take_nominee(struct rereads *rereads, uint64_t *hash);
