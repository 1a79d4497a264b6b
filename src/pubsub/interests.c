#include "pubsub/interests.h"

#include "base/arithmetic.h"
#include "base/glob.h"

enum {
    FRAGMENT_BYTES = sizeof(uint32_t),
    LONGEST_SEARCHED_KEY_BYTES = 256, /* a longer key is assumed to contain every fragment */
};

/* ---- Hashes ---- */

static const uint32_t golden_ratio = 0x9E3779B1;

/* The hash grows byte by byte, so one pass over a key gives the hashes of all its prefixes. */
static uint32_t hash_on(uint32_t hash, char byte) {
    return (hash + (uint8_t)byte + 1) * golden_ratio;
}

/* A window holds the last FRAGMENT_BYTES bytes that it slid over. */
static uint32_t slide(uint32_t window, char byte) {
    return window << 8 | (uint8_t)byte;
}

static uint32_t window_at(const char *fragment) {
    uint32_t window = 0;
    for (size_t i = 0; i < FRAGMENT_BYTES; i++) window = slide(window, fragment[i]);
    return window;
}

static size_t slot_of(uint32_t hash) {
    return hash / (UINT32_MAX / INTERESTS_SLOTS + 1);
}

/* ---- What a topic could hear ---- */

/* Adds the signals for keys that start with `prefix`. If that is empty, for keys that contain `fragment`, and
 * if that is NULL, for all keys. */
static void extend(struct reach *reach, struct signal_set set, struct bytes prefix, const char *fragment) {
    enum key_test test = prefix.length ? KEY_HAS_PREFIX : fragment ? KEY_HAS_FRAGMENT : KEY_ANY;
    reach->by_test[test].signals |= set.signals;
    reach->by_test[test].databases |= set.databases;
    if (test == KEY_HAS_FRAGMENT) reach->hash = window_at(fragment) * golden_ratio;
    if (test != KEY_HAS_PREFIX) return;
    reach->prefix_length = (uint32_t)size_min(prefix.length, INTERESTS_PREFIX_BYTES);
    for (size_t i = 0; i < reach->prefix_length; i++) reach->hash = hash_on(reach->hash, prefix.data[i]);
}

struct reach reach_of_keys(uint64_t signals, struct bytes name, bool is_glob) {
    struct reach reach = {0};
    extend(&reach, (struct signal_set){signals, INTERESTS_ALL_DATABASES},
           is_glob ? glob_literal_prefix(name) : name,
           is_glob ? glob_last_literals(name, FRAGMENT_BYTES) : NULL);
    return reach;
}

static bool channel_contains(enum keyspace_channel kind, enum store_cause cause, int database,
                             const char *fragment) {
    char space[2 * CHANNEL_STEM_BYTES];
    struct bytes channel = channels_notification(space, kind, cause, database, bytes_of("")).channel;
    return memmem(channel.data, channel.length, fragment, FRAGMENT_BYTES) != NULL;
}

/* A pattern is matched with whole channel names. Its fragment says something about the key only if it occurs
 * in no other part of those: not in `__keyspace@0__:`, and not in `__keyevent@0__:expired`. Otherwise this
 * gives NULL.
 */
static const char *fragment_of_key(struct bytes pattern) {
    const char *fragment = glob_last_literals(pattern, FRAGMENT_BYTES);
    if (!fragment) return NULL;
    for (int database = 0; database < STORE_DATABASES; database++)
        if (channel_contains(CHANNEL_OF_KEY, CAUSE_SET, database, fragment) ||
            channel_contains(CHANNEL_OF_EVENT, CAUSE_SET, database, fragment))
            return NULL;
    /* A fragment is too short to reach from the database's number to the event's name. */
    for (unsigned cause = 0; cause < CAUSE_CLEAR; cause++)
        if (channel_contains(CHANNEL_OF_EVENT, cause, 0, fragment)) return NULL;
    return fragment;
}

static uint64_t signals_of_event_channels(struct bytes name, bool is_glob, int database) {
    uint64_t signals = 0;
    for (unsigned cause = 0; cause < CAUSE_CLEAR; cause++) {
        char space[2 * CHANNEL_STEM_BYTES];
        struct bytes channel =
            channels_notification(space, CHANNEL_OF_EVENT, cause, database, bytes_of("")).channel;
        if (is_glob ? glob_glance(name, channel) != GLOB_DIFFERS : bytes_equal(name, channel))
            signals |= (uint64_t)1 << cause;
    }
    /* A SET with a deadline also sends `expire`. */
    return signals >> CAUSE_DEADLINE & 1 ? signals | 1U << CAUSE_SET : signals;
}

struct reach reach_of_channel(struct bytes name, bool is_glob) {
    struct reach reach = {0};
    struct bytes literal = is_glob ? glob_literal_prefix(name) : name, common = bytes_of("__key");
    if (!bytes_start_with(literal, common) && !bytes_start_with(common, literal)) return reach;
    const char *fragment = is_glob ? fragment_of_key(name) : NULL;
    for (int database = 0; database < STORE_DATABASES; database++) {
        char space[2 * CHANNEL_STEM_BYTES];
        struct bytes none = bytes_of("");
        struct bytes stem = channels_notification(space, CHANNEL_OF_KEY, CAUSE_SET, database, none).channel;
        struct signal_set set = {((uint64_t)1 << CAUSE_CLEAR) - 1, (uint16_t)(1U << database)};
        if (bytes_start_with(literal, stem)) {
            extend(&reach, set, (struct bytes){literal.data + stem.length, literal.length - stem.length},
                   fragment);
        } else if (literal.length < name.length && bytes_start_with(stem, literal)) {
            extend(&reach, set, none, fragment);
        } else if ((set.signals = signals_of_event_channels(name, is_glob, database))) {
            extend(&reach, set, none, NULL);
        }
    }
    return reach;
}

/* ---- The filter ---- */

static void count_signals(_Atomic uint32_t counts[][STORE_DATABASES], struct signal_set set, int change) {
    for (uint64_t signals = set.signals; signals; signals &= signals - 1)
        for (unsigned databases = set.databases; databases; databases &= databases - 1)
            counts[__builtin_ctzll(signals)][__builtin_ctz(databases)] += (uint32_t)change;
}

void interests_count(struct interests *interests, const struct reach *reach, int change) {
    for (size_t test = 0; test < KEY_TEST_COUNT; test++)
        count_signals(interests->by_test[test], reach->by_test[test], change);
    size_t length = reach->prefix_length;
    if (length || reach->by_test[KEY_HAS_FRAGMENT].signals)
        interests->by_hash[slot_of(reach->hash)] += (uint32_t)change;
    if (length == 0) return;
    uint64_t bit = (uint64_t)1 << (length - 1);
    interests->by_length[length - 1] += (uint32_t)change;
    interests->lengths =
        interests->by_length[length - 1] ? interests->lengths | bit : interests->lengths & ~bit;
}

static bool has_wanted_prefix(const struct interests *interests, struct bytes key) {
    uint64_t lengths = interests->lengths;
    uint32_t hash = 0;
    for (size_t i = 0; lengths && i < key.length; i++, lengths >>= 1) {
        hash = hash_on(hash, key.data[i]);
        if (lengths & 1 && interests->by_hash[slot_of(hash)]) return true;
    }
    return false;
}

/* A fragment may begin in the "__:" before the key in its channel's name: `*:17:*` matches the key `17:name`.
 */
static bool has_wanted_fragment(const struct interests *interests, struct bytes key) {
    if (key.length > LONGEST_SEARCHED_KEY_BYTES) return true;
    uint32_t window = window_at("0__:");
    for (size_t i = 0; i < key.length; i++) {
        window = slide(window, key.data[i]);
        if (interests->by_hash[slot_of(window * golden_ratio)]) return true;
    }
    return false;
}

bool interests_cover(const struct interests *interests, unsigned signal, unsigned database,
                     struct bytes key) {
    return interests->by_test[KEY_ANY][signal][database] ||
           (interests->by_test[KEY_HAS_PREFIX][signal][database] && has_wanted_prefix(interests, key)) ||
           (interests->by_test[KEY_HAS_FRAGMENT][signal][database] && has_wanted_fragment(interests, key));
}
