/* Compresses values, each with the dictionary that suits it best, and learns dictionaries from them. A store
 * has one. Its mutex comes after the shards' locks. */
#pragma once

#include "base/buffer.h"
#include "store/compression/dictionaries.h"

enum { MOST_CODEBOOKS = 4 };

/* The strings of eight bytes that a dictionary has, as a Bloom filter. */
struct phrases {
    uint64_t *words;
    unsigned bits; /* of a hash */
};

/* A dictionary, made ready for compressing. */
struct codebook {
    unsigned number;
    ZSTD_CDict *prepared;
    struct phrases phrases;
    size_t served_bytes; /* of late */
};

/* Decides when another dictionary is worth a try, and gathers the values to train it on. All zeros is a new
 * one.
 *
 * A sample takes in turn the values that the present dictionaries suit worse than the average, and those that
 * they suit better, so each kind in a mix comes to have its own. The pause between samples doubles while they
 * bring nothing, and ends when the scores fall, which means that the data have changed. */
struct training_set {
    struct buffer values, lengths; /* the second of size_t */
    size_t pause_bytes;            /* of values that pass before the next sample begins */
    size_t offered_bytes;          /* since it began */
    unsigned failures;             /* in a row */
    double recent_score, usual_score;
    bool takes_well_suited;
};

struct encoder {
    struct dictionaries *dictionaries;
    _Atomic uint64_t flushes;  /* what was learned before the last one must go */
    _Atomic uint64_t followed; /* how many of them it has done that for */
    _Atomic bool has_memory;
    pthread_mutex_t mutex;
    ZSTD_CCtx *context;
    struct codebook codebooks[MOST_CODEBOOKS];
    size_t codebook_count;
    dictionary_set held;
    struct training_set training;
    size_t max_memory; /* sizes the dictionaries */
};

void encoder_init(struct encoder *encoder, struct dictionaries *dictionaries);
void encoder_destroy(struct encoder *encoder);

/* Takes the mutex, for values that were read when `flushes` had this count. False, with nothing taken, if it
 * has another by now, or if zstd or memory is lacking. */
bool encoder_begin(struct encoder *encoder, uint64_t flushes, size_t max_memory);

/* `out` has room for encoder_bound. Returns the length, or 0 if that would save too little. The value's
 * dictionary is added to `held`. */
size_t encoder_compress(struct encoder *encoder, struct bytes value, char *out, dictionary_set *held);

static inline size_t encoder_bound(size_t length) {
    return ZSTD_COMPRESSBOUND(length);
}

/* Lets go of the mutex. True if a sample was complete; with `may_grow` it has then trained a dictionary, for
 * which the caller must make room. */
bool encoder_end(struct encoder *encoder, bool may_grow);

/* Frees the working memory. What it has learned and sampled stays. */
void encoder_rest(struct encoder *encoder);

/* For a dictionary from a file, which the caller holds. */
void encoder_adopt(struct encoder *encoder, unsigned number);

/* Frees what a flush has outdated, and unless `is_needed`, all that no item uses. It never waits: false if
 * the first is still to be done. */
bool encoder_tidy(struct encoder *encoder, bool is_needed);

/* As what is encrypted or compressed already does, also in Base64. */
bool probe_looks_random(struct bytes value);
