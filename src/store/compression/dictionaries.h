/* The zstd dictionaries in use. A compressed value names its dictionary by number.
 *
 * A dictionary counts against max_memory, and lives as long as it has a holder: a shard with values that need
 * it, the encoder, a save or a load. Each holder keeps a dictionary_set of what it holds, and counts only
 * once for each. Thread-safe. */
#pragma once

#include "store/compression/library.h"
#include "store/compression/value.h"
#include "store/memory/pool.h"

struct dictionary {
    ZSTD_DDict *prepared;
    size_t holders, bytes, length;
    char content[];
};

struct dictionaries {
    struct pool *pool;
    pthread_mutex_t mutex;
    struct dictionary *each[DICTIONARY_NUMBERS]; /* a holder may read its entry without the mutex */
    _Atomic size_t count, bytes;
};

/* The dictionaries that one holder holds, as a bit for each number. */
typedef uint32_t dictionary_set;

static inline dictionary_set dictionary_bit(unsigned number) {
    return number == NO_DICTIONARY ? 0 : (dictionary_set)1 << number;
}

void dictionaries_init(struct dictionaries *dictionaries, struct pool *pool);
void dictionaries_destroy(struct dictionaries *dictionaries);

/* Holds the dictionary with this content, creating it if need be. Returns its number, or NO_DICTIONARY if
 * numbers, memory or zstd are lacking. */
unsigned dictionaries_add(struct dictionaries *dictionaries, dictionary_set *held, struct bytes content);

/* Holds a dictionary that another holder is keeping alive. False if `held` has it already, or for
 * NO_DICTIONARY. */
bool dictionaries_hold(struct dictionaries *dictionaries, dictionary_set *held, unsigned number);

/* Releases the dictionaries that are in both `held` and `which`. */
void dictionaries_release(struct dictionaries *dictionaries, dictionary_set *held, dictionary_set which);

static inline void dictionaries_release_all(struct dictionaries *dictionaries, dictionary_set *held) {
    if (*held) dictionaries_release(dictionaries, held, *held);
}

/* The last two functions are for a caller that holds the dictionary. */
bool dictionaries_is_shared(struct dictionaries *dictionaries, unsigned number);

static inline struct bytes dictionaries_content(const struct dictionaries *dictionaries, unsigned number) {
    return (struct bytes){dictionaries->each[number]->content, dictionaries->each[number]->length};
}
