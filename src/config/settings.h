/* Every setting's value, and the table that defines them. */
#pragma once

#include <limits.h>
#include <stdint.h>

#include "base/buffer.h"
#include "base/failure.h"
#include "base/log.h"
#include "persist/persist.h"
#include "store/store.h"

enum {
    SETTINGS_COUNT = 42,
    SETTINGS_TUNING_COUNT = 51,
    SETTINGS_MOST_HOSTS = 16,
    SETTINGS_HOST_BYTES = 256,
    SETTINGS_SOCKET_BYTES = 1024, /* far more than the kernel takes, so that the error can name the limit */
    SETTINGS_PASSWORD_BYTES = 1025,
};

/* Host names or numeric addresses, in lower case, with no port, no brackets and no repeats. */
struct host_list {
    size_t count;
    uint32_t optional; /* a bit for each that has a dash before it */
    char names[SETTINGS_MOST_HOSTS][SETTINGS_HOST_BYTES];
};

enum io_uring_use { IO_URING_OFF, IO_URING_AUTO, IO_URING_ON };

/* From weakest to strongest. */
enum setting_source { SOURCE_DEFAULT, SOURCE_FILE, SOURCE_ENVIRONMENT, SOURCE_FLAG, SOURCE_COMMAND };

/* Holds no pointers, so it is copied by assignment. Zero and the empty string mean off or unlimited. */
struct settings {
    struct host_list bind;
    bool bind_given; /* if not, an address that this machine lacks is to be passed over */
    uint16_t port, redis_port, memcached_port, http_port, tls_port;
    char socket[SETTINGS_SOCKET_BYTES], redis_socket[SETTINGS_SOCKET_BYTES],
        memcached_socket[SETTINGS_SOCKET_BYTES];
    unsigned socket_mode;
    bool serves_memcached; /* on its port, its socket, or one from the service manager */
    unsigned threads;      /* never 0: `auto` has been worked out */
    enum io_uring_use io_uring;
    int64_t batch_delay_us; /* 0 or less: off */
    unsigned max_clients;
    uint64_t max_client_buffers;
    int64_t idle_timeout_ms;
    struct host_list http_hosts;
    enum log_level log_level;
    int64_t slowlog_threshold_us; /* negative: off; 0: every command */
    unsigned slowlog_length;
    bool insight;
    unsigned tracking_max_keys;
    bool scripts;
    int64_t script_timeout_ms;
    uint64_t script_memory;
    uint64_t script_write_bytes; /* what it may leave for the disk; follows from the machine and the above */

    uint64_t max_memory; /* in bytes: a percentage has been worked out */
    uint64_t max_items;
    enum eviction eviction;
    bool compresses;
    int64_t default_ttl_ms, default_grace_ms, sweep_interval_ms;
    uint64_t max_value_size;

    char data_dir[PATH_MAX];
    enum sync_mode sync;
    int64_t sync_interval_ms;

    char password[SETTINGS_PASSWORD_BYTES];     /* also when it came from password_file */
    char old_password[SETTINGS_PASSWORD_BYTES]; /* that file's second line */
    char password_file[PATH_MAX];
    bool protected_mode;
    char tls_cert[PATH_MAX], tls_key[PATH_MAX], tls_ca[PATH_MAX];

    int64_t tunings[SETTINGS_TUNING_COUNT]; /* see tuning.h */
    bool has_tuning[SETTINGS_TUNING_COUNT]; /* if not, it has Redis's default */

    enum setting_source sources[SETTINGS_COUNT]; /* in the table's order */
};

enum setting_type {
    SETTING_NUMBER,
    SETTING_THREADS, /* a number, or `auto` */
    SETTING_MODE,    /* permission bits, in octal */
    SETTING_SIZE,
    SETTING_MEMORY, /* a size, or a percentage of the machine's */
    SETTING_DURATION,
    SETTING_THRESHOLD, /* a duration in microseconds, for which `off` is not 0 */
    SETTING_CHOICE,
    SETTING_HOSTS,
    SETTING_PATH,
    SETTING_SECRET, /* text that is never shown */
};

/* When a new value can take effect. What names a path is never live, so that no client can pick a file. */
enum setting_change { CHANGE_AT_RESTART, CHANGE_AT_RELOAD, CHANGE_LIVE };

/* Either word is read. A list ends with two NULLs. */
struct setting_choice {
    int value;
    const char *word, *redis_word;
};

struct setting {
    const char *section, *key;
    const char *alias; /* Redis's name for it, or NULL */
    const char *help;
    const char *initial; /* the default, as a user would write it */
    enum setting_type type;
    enum setting_change change;
    size_t offset, size;                  /* of its field in struct settings */
    int64_t least, most;                  /* of a number; for hosts, `least` is how many */
    const char *off;                      /* the word for "no value", if it may have none */
    const struct setting_choice *choices; /* for SETTING_CHOICE */
};

extern const struct setting settings_table[SETTINGS_COUNT];

#define SETTINGS_EACH(each)                                                                                  \
    for (const struct setting *(each) = settings_table; (each) < settings_table + SETTINGS_COUNT; (each)++)

/* Both take any letter case, and '-' and '_' alike. NULL if there is none. */
const struct setting *setting_find(struct bytes key);
const struct setting *setting_find_alias(struct bytes alias);

/* The setting that an unknown name was probably meant to be, or NULL. */
const struct setting *setting_suggest(struct bytes name);

enum setting_source setting_source(const struct setting *setting, const struct settings *settings);
bool setting_differs(const struct setting *setting, const struct settings *a, const struct settings *b);
void setting_copy(const struct setting *setting, struct settings *to, const struct settings *from);
