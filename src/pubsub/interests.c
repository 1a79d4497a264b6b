#include "pubsub/interests.h"

#include "base/arithmetic.h"
#include "base/glob.h"

/* ---- What a topic could hear ---- */

void reach_extend(struct reach *reach, struct signal_set set, struct bytes prefix) {
    struct signal_set *extended = prefix.length ? &reach->prefixed : &reach->any_key;
    extended->signals |= set.signals;
    extended->databases |= set.databases;
    if (prefix.length) reach->prefix = prefix;
}

static uint64_t signals_of_event_channels(struct bytes name, bool is_pattern, int database) {
    uint64_t signals = 0;
    for (unsigned cause = 0; cause < CAUSE_CLEAR; cause++) {
        char space[2 * CHANNEL_STEM_BYTES];
        struct bytes channel =
            channels_notification(space, CHANNEL_OF_EVENT, cause, database, bytes_of("")).channel;
        if (is_pattern ? glob_glance(name, channel) != GLOB_DIFFERS : bytes_equal(name, channel))
            signals |= (uint64_t)1 << cause;
    }
    /* A SET with a deadline also sends `expire`. */
    return signals >> CAUSE_DEADLINE & 1 ? signals | 1U << CAUSE_SET : signals;
}

struct reach channels_reach(struct bytes name, bool is_pattern) {
    struct reach reach = {0};
    struct bytes literal = is_pattern ? glob_literal_prefix(name) : name, common = bytes_of("__key");
    if (!bytes_start_with(literal, common) && !bytes_start_with(common, literal)) return reach;
    for (int database = 0; database < STORE_DATABASES; database++) {
        char space[2 * CHANNEL_STEM_BYTES];
        struct bytes none = bytes_of("");
        struct bytes stem = channels_notification(space, CHANNEL_OF_KEY, CAUSE_SET, database, none).channel;
        struct signal_set set = {((uint64_t)1 << CAUSE_CLEAR) - 1, (uint16_t)(1U << database)};
        if (bytes_start_with(literal, stem)) {
            reach_extend(&reach, set,
                         (struct bytes){literal.data + stem.length, literal.length - stem.length});
            continue;
        }
        bool may_hear_any_key = literal.length < name.length && bytes_start_with(stem, literal);
        if (!may_hear_any_key) set.signals = signals_of_event_channels(name, is_pattern, database);
        if (set.signals) reach_extend(&reach, set, none);
    }
    return reach;
}

/* ---- The filter ---- */

/* The hash grows byte by byte, so one pass over a key gives the hashes of all its prefixes. */
static uint32_t hash_on(uint32_t hash, char byte) {
    const uint32_t golden_ratio = 0x9E3779B1;
    return (hash + (uint8_t)byte + 1) * golden_ratio;
}

static size_t slot_of(uint32_t hash) {
    return hash / (UINT32_MAX / INTERESTS_SLOTS + 1);
}

static void count_signals(_Atomic uint32_t counts[][STORE_DATABASES], struct signal_set set, int change) {
    for (uint64_t signals = set.signals; signals; signals &= signals - 1)
        for (unsigned databases = set.databases; databases; databases &= databases - 1)
            counts[__builtin_ctzll(signals)][__builtin_ctz(databases)] += (uint32_t)change;
}

void interests_count(struct interests *interests, const struct reach *reach, int change) {
    count_signals(interests->any_key, reach->any_key, change);
    count_signals(interests->prefixed, reach->prefixed, change);
    size_t length = size_min(reach->prefix.length, INTERESTS_PREFIX_BYTES);
    if (length == 0) return;
    uint32_t hash = 0;
    for (size_t i = 0; i < length; i++) hash = hash_on(hash, reach->prefix.data[i]);
    interests->by_hash[slot_of(hash)] += (uint32_t)change;
    uint64_t bit = (uint64_t)1 << (length - 1);
    interests->by_length[length - 1] += (uint32_t)change;
    interests->lengths =
        interests->by_length[length - 1] ? interests->lengths | bit : interests->lengths & ~bit;
}

bool interests_cover(const struct interests *interests, unsigned signal, unsigned database,
                     struct bytes key) {
    if (interests->any_key[signal][database]) return true;
    uint64_t lengths = interests->prefixed[signal][database] ? interests->lengths : 0;
    uint32_t hash = 0;
    for (size_t i = 0; lengths && i < key.length; i++, lengths >>= 1) {
        hash = hash_on(hash, key.data[i]);
        if (lengths & 1 && interests->by_hash[slot_of(hash)]) return true;
    }
    return false;
}
