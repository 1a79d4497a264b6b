/* Compresses values, and trains the dictionaries for them.
 *
 * A short value compresses badly alone, because what it repeats is in other values: field names, markup,
 * common words. A dictionary supplies those. The encoder keeps up to four ready, as codebooks, and picks one
 * for each value by looking up a few of the value's phrases.
 *
 * Training needs no work from the user. Now and then the encoder collects a sample of the values that pass
 * through it, and has zstd train a dictionary on seven eighths of the sample. It keeps the dictionary only if
 * that beats the present ones on the last eighth. A codebook that is hardly chosen any more is dropped, and
 * its dictionary goes with the last value that needs it.
 *
 * A store has one encoder. In the lock order, its mutex comes after the shards' locks. */
#pragma once

#include "base/buffer.h"
#include "store/compression/dictionaries.h"

enum { MOST_CODEBOOKS = 4 };

/* A Bloom filter of a dictionary's phrases, which are all its substrings of eight bytes. */
struct phrases {
    uint64_t *words;
    unsigned bits; /* the filter has 2^bits bits */
};

/* A dictionary, made ready for compressing. */
struct codebook {
    unsigned number;
    ZSTD_CDict *prepared;
    struct phrases phrases;
    size_t served_bytes; /* of the values that it compressed lately */
};

/* The sample for the next dictionary, and when to take it. A value's score is how well the best codebook
 * suits it.
 *
 * A sample takes the values that score below the average. If that gives no dictionary, the next takes those
 * above, and so on in turn. That way each kind of data in a mix gets a dictionary of its own. The pause
 * between samples doubles while they give nothing. It ends early when the scores fall, which means that the
 * data have changed. */
struct training_set {
    struct buffer values, lengths; /* the values back to back, and a size_t for each */
    size_t pause_bytes;            /* of values that pass before the next sample begins */
    size_t offered_bytes;          /* since the sample began */
    unsigned failures;             /* samples in a row that gave no dictionary */
    double recent_score, usual_score;
    bool takes_well_suited;
};

struct encoder {
    struct dictionaries *dictionaries;
    /* Samples and dictionaries hold pieces of values, so none may outlive a full flush. The store raises
     * `flushes`, and `followed` catches up once the encoder has forgotten them. */
    _Atomic uint64_t flushes;
    _Atomic uint64_t followed;
    _Atomic bool has_memory; /* whether encoder_tidy may find anything to free */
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

/* Takes the mutex, to compress values that were read when encoder->flushes was `flushes`. False, without the
 * mutex, if there has been a flush since, or if zstd or memory is lacking. */
bool encoder_begin(struct encoder *encoder, uint64_t flushes, size_t max_memory);

/* `out` has room for encoder_bound. Returns the compressed length, or 0 if compression would save too little.
 * The value's dictionary is added to `held`. */
size_t encoder_compress(struct encoder *encoder, struct bytes value, char *out, dictionary_set *held);

static inline size_t encoder_bound(size_t length) {
    return ZSTD_COMPRESSBOUND(length);
}

/* Releases the mutex. True if a sample was complete. With `may_grow`, that may have added a dictionary, for
 * which the caller must make room. */
bool encoder_end(struct encoder *encoder, bool may_grow);

/* Frees zstd's working memory. The codebooks and the sample stay. */
void encoder_rest(struct encoder *encoder);

/* Makes a codebook of a dictionary that was loaded from a file, if there is room for one. The caller holds
 * the dictionary. */
void encoder_adopt(struct encoder *encoder, unsigned number);

/* Frees what a flush has outdated. Unless `is_needed`, also frees the sample and the codebooks that no item
 * uses. It never waits for the mutex, and returns false if that left a flush unhandled. */
bool encoder_tidy(struct encoder *encoder, bool is_needed);

/* Guesses from a few bytes whether a value is encrypted or already compressed, also if it is in Base64. The
 * value has at least SHORTEST_COMPRESSED_BYTES. */
bool probe_looks_random(struct bytes value);
