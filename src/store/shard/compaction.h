/* Closes the gaps that overwrites, deletes and expiry leave, by sliding records toward the head of their
 * queue. That keeps their order, and needs no memory. The shard is locked. */
#pragma once

#include "store/shard/shard.h"

/* How much of a shard may be gaps, as a divisor of its live bytes. The fewer gaps there are, the more records
 * must move to free a page. So writers put up with more gaps while memory is plentiful. */
enum gap_tolerance {
    GAPS_WHILE_ROOMY = 6,
    GAPS_WHILE_TIGHT = 8,
    GAPS_WHILE_REFUSING = 32,
    GAPS_BEFORE_A_REFUSAL = 1024
};

bool compaction_is_due(const struct shard *shard, enum gap_tolerance tolerance);

/* Packs a few neighbouring segments. False if it found no gaps. */
bool compaction_slice(struct shard *shard);

static inline bool compaction_slice_if_due(struct shard *shard, enum gap_tolerance tolerance) {
    return compaction_is_due(shard, tolerance) && compaction_slice(shard);
}

/* Packs a segment that the compressor has finished with, if it still exists. The segment keeps its free end
 * for the records of the next one, so that whole segments come free and not scraps of pages. */
void compaction_pack_examined(struct shard *shard, uint16_t number);
