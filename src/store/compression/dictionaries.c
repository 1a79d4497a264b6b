#include "store/compression/dictionaries.h"

#include <stdlib.h>

void dictionaries_init(struct dictionaries *dictionaries, struct pool *pool) {
    *dictionaries = (struct dictionaries){.pool = pool};
    pthread_mutex_init(&dictionaries->mutex, NULL);
}

void dictionaries_destroy(struct dictionaries *dictionaries) {
    pthread_mutex_destroy(&dictionaries->mutex);
}

/* ---- With the mutex held ---- */

static bool create(struct dictionaries *dictionaries, unsigned number, struct bytes content) {
    struct dictionary *dictionary = malloc(sizeof *dictionary + content.length);
    ZSTD_DDict *prepared = dictionary ? zstd.createDDict(content.data, content.length) : NULL;
    if (!prepared) {
        free(dictionary);
        return false;
    }
    *dictionary = (struct dictionary){.prepared = prepared,
                                      .bytes = content.length + zstd.sizeof_DDict(prepared),
                                      .length = content.length};
    bytes_copy(dictionary->content, content);
    dictionaries->each[number] = dictionary;
    dictionaries->count++;
    dictionaries->bytes += dictionary->bytes;
    pool_recount(dictionaries->pool, 0, dictionary->bytes);
    return true;
}

static void destroy(struct dictionaries *dictionaries, unsigned number) {
    struct dictionary *dictionary = dictionaries->each[number];
    dictionaries->each[number] = NULL;
    dictionaries->count--;
    dictionaries->bytes -= dictionary->bytes;
    pool_recount(dictionaries->pool, dictionary->bytes, 0);
    zstd.freeDDict(dictionary->prepared);
    free(dictionary);
}

static unsigned find_or_create(struct dictionaries *dictionaries, struct bytes content) {
    unsigned unused = NO_DICTIONARY;
    for (unsigned number = DICTIONARY_NUMBERS - 1; number > NO_DICTIONARY; number--) {
        if (!dictionaries->each[number]) {
            unused = number;
        } else if (bytes_equal(dictionaries_content(dictionaries, number), content)) {
            return number;
        }
    }
    return unused != NO_DICTIONARY && create(dictionaries, unused, content) ? unused : NO_DICTIONARY;
}

static void add_holder(struct dictionaries *dictionaries, dictionary_set *held, unsigned number) {
    if (dictionary_bit(number) & ~*held) dictionaries->each[number]->holders++;
    *held |= dictionary_bit(number);
}

/* ---- Holding ---- */

unsigned dictionaries_add(struct dictionaries *dictionaries, dictionary_set *held, struct bytes content) {
    if (!zstd_load()) return NO_DICTIONARY;
    pthread_mutex_lock(&dictionaries->mutex);
    unsigned number = find_or_create(dictionaries, content);
    add_holder(dictionaries, held, number);
    pthread_mutex_unlock(&dictionaries->mutex);
    return number;
}

bool dictionaries_hold(struct dictionaries *dictionaries, dictionary_set *held, unsigned number) {
    if (!(dictionary_bit(number) & ~*held)) return false;
    pthread_mutex_lock(&dictionaries->mutex);
    add_holder(dictionaries, held, number);
    pthread_mutex_unlock(&dictionaries->mutex);
    return true;
}

void dictionaries_release(struct dictionaries *dictionaries, dictionary_set *held, dictionary_set which) {
    pthread_mutex_lock(&dictionaries->mutex);
    for (dictionary_set left = *held & which; left; left &= left - 1) {
        unsigned number = (unsigned)__builtin_ctz(left);
        if (--dictionaries->each[number]->holders == 0) destroy(dictionaries, number);
    }
    *held &= ~which;
    pthread_mutex_unlock(&dictionaries->mutex);
}

bool dictionaries_is_shared(struct dictionaries *dictionaries, unsigned number) {
    pthread_mutex_lock(&dictionaries->mutex);
    bool is_shared = dictionaries->each[number]->holders > 1;
    pthread_mutex_unlock(&dictionaries->mutex);
    return is_shared;
}
