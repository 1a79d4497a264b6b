#include "store/compression/probe.h"

#include <stdlib.h>

#include "base/arithmetic.h"

enum { STRETCHES = 4, STRETCH_BYTES = 48, PLACES = 48, PHRASE_BYTES = 8, FILTER_DOUBLINGS = 3 };

/* Two random bytes are equal once in 256 times. In Base64 it is once in 64, and in text once in 20. */
enum { RANDOM_FROM_ODDS = 128, RANDOM_ASCII_FROM_ODDS = 48, NOT_ASCII = 0x80 };

bool probe_looks_random(struct bytes value) {
    uint8_t counts[UINT8_MAX + 1] = {0}, bits = 0;
    size_t stride = value.length / STRETCHES, taken = size_min(stride, STRETCH_BYTES), equal_pairs = 0;
    for (size_t stretch = 0; stretch < STRETCHES; stretch++) {
        const uint8_t *at = (const uint8_t *)value.data + stretch * stride + (stride - taken) / 2;
        for (size_t i = 0; i < taken; i++) equal_pairs += counts[at[i]]++, bits |= at[i];
    }
    taken *= STRETCHES;
    return equal_pairs * (bits & NOT_ASCII ? RANDOM_FROM_ODDS : RANDOM_ASCII_FROM_ODDS) <
           taken * (taken - 1) / 2;
}

static size_t hash_phrase(const struct phrases *phrases, const char *at) {
    uint64_t phrase = 0;
    memcpy(&phrase, at, PHRASE_BYTES);
    return phrase * GOLDEN_RATIO >> (64 - phrases->bits);
}

bool phrases_collect(struct phrases *phrases, struct bytes dictionary) {
    phrases->bits = floor_log2(size_max(dictionary.length, 64)) + FILTER_DOUBLINGS;
    if (!(phrases->words = calloc(phrases_bytes(phrases), 1))) return false;
    for (size_t at = 0; at + PHRASE_BYTES <= dictionary.length; at++) {
        size_t hash = hash_phrase(phrases, dictionary.data + at);
        phrases->words[hash / 64] |= (uint64_t)1 << hash % 64;
    }
    return true;
}

unsigned phrases_score(const struct phrases *phrases, struct bytes value) {
    unsigned score = 0;
    for (size_t place = 0; place < PLACES; place++) {
        size_t hash = hash_phrase(phrases, value.data + place * (value.length - PHRASE_BYTES) / PLACES);
        score += (unsigned)(phrases->words[hash / 64] >> hash % 64 & 1);
    }
    return score;
}
