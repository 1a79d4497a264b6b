#include "config/tuning.h"

#include <ctype.h>
#include <inttypes.h>

#include "base/number.h"
#include "base/units.h"

const struct tuning tunings[] = {
    {"lazyfree-lazy-eviction", "no", true},
    {"lazyfree-lazy-expire", "no", true},
    {"lazyfree-lazy-server-del", "no", false},
    {"lazyfree-lazy-user-del", "no", false},
    {"lazyfree-lazy-user-flush", "no", false},
    {"replica-lazy-flush", "no", false},
    {"activedefrag", "no", false},
    {"activerehashing", "yes", false},
    {"dynamic-hz", "yes", false},
    {"io-threads-do-reads", "no", false},
    {"jemalloc-bg-thread", "yes", false},
    {"disable-thp", "yes", false},
    {"always-show-logo", "no", false},
    {"set-proc-title", "yes", false},
    {"latency-tracking", "yes", false},
    {"rdbcompression", "yes", false},
    {"rdbchecksum", "yes", false},
    {"rdb-save-incremental-fsync", "yes", false},
    {"aof-use-rdb-preamble", "yes", false},
    {"aof-rewrite-incremental-fsync", "yes", false},
    {"no-appendfsync-on-rewrite", "no", false},
    {"hz", "10", false},
    {"auto-aof-rewrite-percentage", "100", false},
    {"auto-aof-rewrite-min-size", "67108864", false},
    {"maxmemory-samples", "5", false},
    {"maxmemory-eviction-tenacity", "10", false},
    {"lfu-log-factor", "10", false},
    {"lfu-decay-time", "1", false},
    {"active-expire-effort", "1", false},
    {"active-defrag-ignore-bytes", "104857600", false},
    {"active-defrag-cycle-min", "1", false},
    {"active-defrag-cycle-max", "25", false},
    {"active-defrag-threshold-lower", "10", false},
    {"active-defrag-threshold-upper", "100", false},
    {"hash-max-listpack-entries", "512", false},
    {"hash-max-listpack-value", "64", false},
    {"hash-max-ziplist-entries", "512", false},
    {"hash-max-ziplist-value", "64", false},
    {"zset-max-listpack-entries", "128", false},
    {"zset-max-listpack-value", "64", false},
    {"zset-max-ziplist-entries", "128", false},
    {"zset-max-ziplist-value", "64", false},
    {"set-max-listpack-entries", "128", false},
    {"set-max-listpack-value", "64", false},
    {"set-max-intset-entries", "512", false},
    {"list-max-listpack-size", "-2", false},
    {"list-max-ziplist-size", "-2", false},
    {"list-compress-depth", "0", false},
    {"stream-node-max-entries", "100", false},
    {"stream-node-max-bytes", "4096", false},
    {"hll-sparse-max-bytes", "3000", false},
};

const struct tuning *tuning_find(struct bytes name) {
    for (size_t i = 0; i < COUNT_OF(tunings); i++)
        if (bytes_are_word(name, tunings[i].name)) return &tunings[i];
    return NULL;
}

static bool is_switch(const struct tuning *tuning) {
    return isalpha((unsigned char)*tuning->initial);
}

static bool parse_number(struct bytes text, int64_t *number) {
    uint64_t size = 0;
    if (number_parse(text, number)) return true;
    if (units_parse_size(text, &size) != UNITS_OK || size > INT64_MAX) return false;
    *number = (int64_t)size;
    return true;
}

bool tuning_parse(const struct tuning *tuning, struct settings *settings, struct bytes value,
                  struct failure *failure) {
    int64_t number = bytes_are_word(value, "yes");
    if (!is_switch(tuning)) {
        if (!parse_number(value, &number)) return failure_set(failure, "expected a number");
    } else if (!number && !bytes_are_word(value, "no") && !tuning->takes_anything) {
        return failure_set(failure, "expected yes or no");
    }
    settings->tunings[tuning - tunings] = number;
    settings->has_tuning[tuning - tunings] = true;
    return true;
}

void tuning_format(const struct tuning *tuning, const struct settings *settings, struct buffer *out) {
    int64_t number = settings->tunings[tuning - tunings];
    if (!settings->has_tuning[tuning - tunings]) {
        buffer_append_text(out, tuning->initial);
    } else if (is_switch(tuning)) {
        buffer_append_text(out, number ? "yes" : "no");
    } else {
        buffer_printf(out, "%" PRId64, number);
    }
}
