#include "store/compression/encoder.h"

#include <stdlib.h>

enum {
    /* A value stays raw unless it shrinks by this share. Less would not pay for decompressing it at each
     * read. */
    LEAST_SAVED_SHARE = 4,
    /* Shares of max_memory: for one dictionary's content, and for all with their tables. */
    DICTIONARY_SHARE = 640,
    DICTIONARIES_SHARE = 32,
    SHORTEST_DICTIONARY_BYTES = 16 << 10,
    LEARNS_FROM_BYTES = 4 << 20,
    /* Half of the numbers stay free for a LOAD, whose dictionaries exist beside the present ones for a
     * while. */
    MOST_LEARNED = (DICTIONARY_NUMBERS - 1) / 2,
    /* A new dictionary must save this share on the part of its sample that it was not trained on. */
    LEAST_GAIN_SHARE = 16,
    TRIAL_SHARE = 8,
};

void encoder_init(struct encoder *encoder, struct dictionaries *dictionaries) {
    *encoder = (struct encoder){.dictionaries = dictionaries};
    pthread_mutex_init(&encoder->mutex, NULL);
}

/* ---- Probing a value ---- */

enum { WINDOWS = 4, WINDOW_BYTES = 48, SCORED_PHRASES = 48, PHRASE_BYTES = 8, FILTER_DOUBLINGS = 3 };

/* The probe counts the pairs of equal bytes in a few windows of the value. Two random bytes are equal once in
 * 256 times, two of Base64 once in 64, and two of text about once in 20. The thresholds lie between those. */
enum { RANDOM_FROM_ODDS = 128, RANDOM_ASCII_FROM_ODDS = 48, NOT_ASCII = 0x80 };

bool probe_looks_random(struct bytes value) {
    uint8_t counts[UINT8_MAX + 1] = {0}, bits = 0;
    size_t stride = value.length / WINDOWS, taken = size_min(stride, WINDOW_BYTES), equal_pairs = 0;
    for (size_t window = 0; window < WINDOWS; window++) {
        const uint8_t *at = (const uint8_t *)value.data + window * stride + (stride - taken) / 2;
        for (size_t i = 0; i < taken; i++) equal_pairs += counts[at[i]]++, bits |= at[i];
    }
    taken *= WINDOWS;
    return equal_pairs * (bits & NOT_ASCII ? RANDOM_FROM_ODDS : RANDOM_ASCII_FROM_ODDS) <
           taken * (taken - 1) / 2;
}

static size_t phrases_bytes(const struct phrases *phrases) {
    return ((size_t)1 << phrases->bits) / 8;
}

static size_t hash_phrase(const struct phrases *phrases, const char *at) {
    uint64_t phrase = 0;
    memcpy(&phrase, at, PHRASE_BYTES);
    return phrase * GOLDEN_RATIO >> (64 - phrases->bits);
}

/* False when memory is short. The caller frees `words`. */
static bool phrases_collect(struct phrases *phrases, struct bytes dictionary) {
    phrases->bits = floor_log2(size_max(dictionary.length, 64)) + FILTER_DOUBLINGS;
    if (!(phrases->words = calloc(phrases_bytes(phrases), 1))) return false;
    for (size_t at = 0; at + PHRASE_BYTES <= dictionary.length; at++) {
        size_t hash = hash_phrase(phrases, dictionary.data + at);
        phrases->words[hash / 64] |= (uint64_t)1 << hash % 64;
    }
    return true;
}

/* How well a dictionary suits the value: how many of its phrases, taken at even distances, the dictionary
 * has. */
static unsigned phrases_score(const struct phrases *phrases, struct bytes value) {
    unsigned score = 0;
    for (size_t i = 0; i < SCORED_PHRASES; i++) {
        size_t hash = hash_phrase(phrases, value.data + i * (value.length - PHRASE_BYTES) / SCORED_PHRASES);
        score += (unsigned)(phrases->words[hash / 64] >> hash % 64 & 1);
    }
    return score;
}

/* ---- The training set ---- */

enum {
    SAMPLE_DICTIONARIES = 12, /* a sample is this many times as long as its dictionary */
    MOST_BYTES_OF_VALUE = 8 << 10,
    SHORTEST_PAUSE_SAMPLES = 8,
    MOST_DOUBLINGS = 6,
    /* If a sample is still not full after this many times its size was offered, it takes values of any
     * score. */
    CHOOSY_SAMPLES = 4,
    /* The spans of the two moving averages of the score. */
    RECENT_VALUES = 64,
    USUAL_VALUES = 4096,
};

static const double CHANGED_BELOW = 0.7; /* a recent score below this share of the usual means new data */

static void training_set_free(struct training_set *set) {
    buffer_free(&set->values);
    buffer_free(&set->lengths);
    *set = (struct training_set){0};
}

static bool training_set_is_full(const struct training_set *set, size_t dictionary_bytes) {
    return buffer_length(&set->values) >= dictionary_bytes * SAMPLE_DICTIONARIES;
}

static void follow_scores(struct training_set *set, unsigned score) {
    set->recent_score += (score - set->recent_score) / RECENT_VALUES;
    set->usual_score += (score - set->usual_score) / USUAL_VALUES;
    if (set->recent_score >= CHANGED_BELOW * set->usual_score) return;
    set->usual_score = set->recent_score;
    set->pause_bytes = set->failures = 0;
    set->takes_well_suited = false;
}

static void training_set_offer(struct training_set *set, struct bytes value, unsigned score,
                               size_t dictionary_bytes) {
    follow_scores(set, score);
    set->pause_bytes = size_excess(set->pause_bytes, value.length);
    if (set->pause_bytes || training_set_is_full(set, dictionary_bytes)) return;
    value.length = size_min(value.length, MOST_BYTES_OF_VALUE);
    set->offered_bytes += value.length;
    if ((score > set->recent_score) != set->takes_well_suited &&
        set->offered_bytes < dictionary_bytes * SAMPLE_DICTIONARIES * CHOOSY_SAMPLES)
        return;
    /* Reserve the whole sample at once, since the blocks that a growing buffer leaves behind stay
     * resident. */
    size_t room = dictionary_bytes * SAMPLE_DICTIONARIES + MOST_BYTES_OF_VALUE - buffer_length(&set->values);
    if (!buffer_reserve(&set->values, room) || !buffer_reserve(&set->lengths, sizeof value.length)) return;
    buffer_append_bytes(&set->values, value);
    buffer_append(&set->lengths, &value.length, sizeof value.length);
}

/* Drops the sample, and begins the pause before the next. */
static void training_set_conclude(struct training_set *set, bool gave_dictionary) {
    unsigned failures = gave_dictionary ? 0 : (unsigned)size_min(set->failures + 1, MOST_DOUBLINGS);
    struct training_set next = {
        .pause_bytes = buffer_length(&set->values) * SHORTEST_PAUSE_SAMPLES << failures,
        .failures = failures,
        .recent_score = set->recent_score,
        .usual_score = set->usual_score,
        .takes_well_suited = !gave_dictionary && !set->takes_well_suited,
    };
    training_set_free(set);
    *set = next;
}

/* ---- Codebooks ---- */

static size_t codebook_bytes(const struct codebook *codebook) {
    return zstd.sizeof_CDict(codebook->prepared) + phrases_bytes(&codebook->phrases);
}

static void drop_codebook(struct encoder *encoder, struct codebook *codebook) {
    pool_recount(encoder->dictionaries->pool, codebook_bytes(codebook), 0);
    zstd.freeCDict(codebook->prepared);
    free(codebook->phrases.words);
    dictionaries_release(encoder->dictionaries, &encoder->held, dictionary_bit(codebook->number));
    *codebook = encoder->codebooks[--encoder->codebook_count];
}

static void drop_least_used(struct encoder *encoder) {
    struct codebook *least = encoder->codebooks;
    for (size_t i = 1; i < encoder->codebook_count; i++)
        if (encoder->codebooks[i].served_bytes < least->served_bytes) least = &encoder->codebooks[i];
    drop_codebook(encoder, least);
}

/* The caller holds the dictionary. False if it has a codebook already, or memory is short. */
static bool add_codebook(struct encoder *encoder, unsigned number) {
    if (!(dictionary_bit(number) & ~encoder->held)) return false;
    struct bytes content = dictionaries_content(encoder->dictionaries, number);
    struct codebook codebook = {
        .number = number, .prepared = zstd.createCDict(content.data, content.length, COMPRESSION_LEVEL)};
    if (!codebook.prepared || !phrases_collect(&codebook.phrases, content)) {
        zstd.freeCDict(codebook.prepared);
        return false;
    }
    if (encoder->codebook_count == MOST_CODEBOOKS) drop_least_used(encoder);
    dictionaries_hold(encoder->dictionaries, &encoder->held, number);
    pool_recount(encoder->dictionaries->pool, 0, codebook_bytes(&codebook));
    encoder->codebooks[encoder->codebook_count++] = codebook;
    encoder->has_memory = true;
    return true;
}

/* The codebook with the best score for the value, or NULL if there are no codebooks. */
static struct codebook *choose(struct encoder *encoder, struct bytes value, unsigned *best_score) {
    struct codebook *best = NULL;
    *best_score = 0;
    for (size_t i = 0; i < encoder->codebook_count; i++) {
        unsigned score = phrases_score(&encoder->codebooks[i].phrases, value);
        if (score >= *best_score) best = &encoder->codebooks[i], *best_score = score;
    }
    return best;
}

/* ---- Forgetting ---- */

static void free_context(struct encoder *encoder) {
    if (encoder->context) zstd.freeCCtx(encoder->context);
    encoder->context = NULL;
}

void encoder_rest(struct encoder *encoder) {
    pthread_mutex_lock(&encoder->mutex);
    free_context(encoder);
    pthread_mutex_unlock(&encoder->mutex);
}

static void forget(struct encoder *encoder, bool keeps_what_items_use) {
    free_context(encoder);
    training_set_free(&encoder->training);
    for (size_t i = encoder->codebook_count; i-- > 0;)
        if (!keeps_what_items_use ||
            !dictionaries_is_shared(encoder->dictionaries, encoder->codebooks[i].number))
            drop_codebook(encoder, &encoder->codebooks[i]);
    encoder->has_memory = encoder->codebook_count > 0;
}

static void follow_flushes(struct encoder *encoder) {
    uint64_t flushes = encoder->flushes;
    if (flushes != encoder->followed) forget(encoder, false);
    encoder->followed = flushes;
}

bool encoder_tidy(struct encoder *encoder, bool is_needed) {
    if (!encoder->has_memory || (is_needed && encoder->followed == encoder->flushes)) return true;
    if (pthread_mutex_trylock(&encoder->mutex) != 0) return encoder->followed == encoder->flushes;
    follow_flushes(encoder);
    if (!is_needed) forget(encoder, true);
    pthread_mutex_unlock(&encoder->mutex);
    return true;
}

void encoder_destroy(struct encoder *encoder) {
    forget(encoder, false);
    pthread_mutex_destroy(&encoder->mutex);
}

/* ---- Compressing ---- */

static bool create_context(struct encoder *encoder) {
    if (!zstd_load() || !(encoder->context = zstd.createCCtx())) return false;
    zstd.CCtx_setParameter(encoder->context, ZSTD_c_compressionLevel, COMPRESSION_LEVEL);
    /* The length and the dictionary are in our own header (value.h), so the frame need not repeat them. */
    zstd.CCtx_setParameter(encoder->context, ZSTD_c_contentSizeFlag, 0);
    zstd.CCtx_setParameter(encoder->context, ZSTD_c_dictIDFlag, 0);
    return true;
}

bool encoder_begin(struct encoder *encoder, uint64_t flushes, size_t max_memory) {
    pthread_mutex_lock(&encoder->mutex);
    follow_flushes(encoder);
    encoder->has_memory = true;
    encoder->max_memory = max_memory;
    if (encoder->flushes == flushes && (encoder->context || create_context(encoder))) return true;
    pthread_mutex_unlock(&encoder->mutex);
    return false;
}

/* Returns the frame's length. After a failure it returns the value's, which reads as nothing saved. */
static size_t make_frame(const struct encoder *encoder, const ZSTD_CDict *prepared, struct bytes value,
                         char *out) {
    zstd.CCtx_reset(encoder->context, ZSTD_reset_session_only);
    zstd.CCtx_refCDict(encoder->context, prepared);
    size_t length =
        zstd.compress2(encoder->context, out, encoder_bound(value.length), value.data, value.length);
    return zstd.isError(length) ? value.length : length;
}

static size_t dictionary_bytes(const struct encoder *encoder) {
    return size_min(size_max(encoder->max_memory / DICTIONARY_SHARE, SHORTEST_DICTIONARY_BYTES),
                    LONGEST_DICTIONARY_BYTES);
}

size_t encoder_compress(struct encoder *encoder, struct bytes value, char *out, dictionary_set *held) {
    unsigned score = 0;
    struct codebook *codebook = choose(encoder, value, &score);
    if (encoder->max_memory >= LEARNS_FROM_BYTES)
        training_set_offer(&encoder->training, value, score, dictionary_bytes(encoder));
    size_t length = make_frame(encoder, codebook ? codebook->prepared : NULL, value, out);
    if (length > value.length - value.length / LEAST_SAVED_SHARE) return 0;
    memmove(out + COMPRESSED_HEADER_BYTES, out + FRAME_HEADER_BYTES, length - FRAME_HEADER_BYTES);
    length -= FRAME_HEADER_BYTES - COMPRESSED_HEADER_BYTES;
    compressed_set_header(out, codebook ? codebook->number : NO_DICTIONARY, value.length);
    if (!codebook) return length;
    codebook->served_bytes += value.length;
    dictionaries_hold(encoder->dictionaries, held, codebook->number);
    return length;
}

/* ---- Learning ---- */

struct samples {
    const char *values;
    const size_t *lengths;
    size_t count;
};

static bool beats_codebooks(struct encoder *encoder, struct bytes content, struct samples trial) {
    ZSTD_CDict *prepared = zstd.createCDict(content.data, content.length, COMPRESSION_LEVEL);
    struct buffer out = {0};
    size_t present_bytes = 0, new_bytes = 0;
    for (size_t i = 0; prepared && i < trial.count; trial.values += trial.lengths[i++]) {
        struct bytes value = {trial.values, trial.lengths[i]};
        char *frame = buffer_reserve(&out, encoder_bound(value.length));
        if (!frame) break;
        const struct codebook *present = choose(encoder, value, &(unsigned){0});
        present_bytes += make_frame(encoder, present ? present->prepared : NULL, value, frame);
        new_bytes += make_frame(encoder, prepared, value, frame);
    }
    buffer_free(&out);
    zstd.freeCDict(prepared);
    return new_bytes < present_bytes - present_bytes / LEAST_GAIN_SHARE;
}

static bool learn(struct encoder *encoder) {
    const struct training_set *set = &encoder->training;
    struct samples all = {set->values.memory, (const size_t *)(const void *)set->lengths.memory,
                          buffer_length(&set->lengths) / sizeof(size_t)};
    struct samples trial = all;
    for (; trial.count > all.count / TRIAL_SHARE; trial.count--) trial.values += *trial.lengths++;

    size_t capacity = dictionary_bytes(encoder);
    char *space = malloc(capacity);
    struct bytes content = {
        space, space ? zstd_train(space, capacity, all.values, all.lengths, all.count - trial.count) : 0};
    dictionary_set held = 0;
    bool learned = content.length && beats_codebooks(encoder, content, trial) &&
                   add_codebook(encoder, dictionaries_add(encoder->dictionaries, &held, content));
    dictionaries_release_all(encoder->dictionaries, &held);
    free(space);
    return learned;
}

/* Drops the codebooks that have lately compressed less than a dictionary's size, but never the last. Their
 * dictionaries can then go with their last values, and leave room for new ones. */
static void age_codebooks(struct encoder *encoder) {
    enum { DECAY = 8 };
    for (size_t i = encoder->codebook_count; i-- > 0;) {
        struct codebook *codebook = &encoder->codebooks[i];
        if (codebook->served_bytes < dictionary_bytes(encoder) && encoder->codebook_count > 1) {
            drop_codebook(encoder, codebook);
        } else {
            codebook->served_bytes /= DECAY;
        }
    }
}

bool encoder_end(struct encoder *encoder, bool may_grow) {
    const struct dictionaries *dictionaries = encoder->dictionaries;
    bool is_due = training_set_is_full(&encoder->training, dictionary_bytes(encoder));
    if (is_due) {
        age_codebooks(encoder);
        bool has_room = may_grow && dictionaries->count < MOST_LEARNED &&
                        dictionaries->bytes < encoder->max_memory / DICTIONARIES_SHARE;
        training_set_conclude(&encoder->training, has_room && learn(encoder));
    }
    pthread_mutex_unlock(&encoder->mutex);
    return is_due;
}

void encoder_adopt(struct encoder *encoder, unsigned number) {
    pthread_mutex_lock(&encoder->mutex);
    follow_flushes(encoder);
    if (encoder->codebook_count < MOST_CODEBOOKS) add_codebook(encoder, number);
    pthread_mutex_unlock(&encoder->mutex);
}
