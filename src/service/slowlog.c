#include "service/slowlog.h"

#include <stdlib.h>

#include "base/arithmetic.h"
#include "base/clock.h"

enum { MOST_ARGUMENTS = 32, MOST_ARGUMENT_BYTES = 128 };

struct entry {
    struct list link;
    uint64_t id;
    int64_t unix_seconds, took_us;
    size_t argument_count;
    struct buffer words; /* the arguments, then the client's address and name, with nothing between them */
    size_t word_ends[MOST_ARGUMENTS + 2];
};

void slowlog_init(struct slowlog *slowlog) {
    *slowlog = (struct slowlog){0};
    pthread_mutex_init(&slowlog->mutex, NULL);
    list_init(&slowlog->entries);
}

/* Frees the oldest entries until at most `most` are left. Call with the mutex held. */
static void keep_newest(struct slowlog *slowlog, size_t most) {
    LIST_EACH(link, &slowlog->entries) {
        if (slowlog->count <= most) return;
        struct entry *entry = CONTAINER_OF(link, struct entry, link);
        list_remove(link);
        buffer_free(&entry->words);
        free(entry);
        slowlog->count--;
    }
}

void slowlog_destroy(struct slowlog *slowlog) {
    keep_newest(slowlog, 0);
    pthread_mutex_destroy(&slowlog->mutex);
}

void slowlog_set_length(struct slowlog *slowlog, size_t most) {
    pthread_mutex_lock(&slowlog->mutex);
    slowlog->most = most;
    keep_newest(slowlog, most);
    pthread_mutex_unlock(&slowlog->mutex);
}

static void append_shortened(struct buffer *words, struct bytes argument) {
    buffer_append(words, argument.data, size_min(argument.length, MOST_ARGUMENT_BYTES));
    if (argument.length > MOST_ARGUMENT_BYTES)
        buffer_printf(words, "... (%zu more bytes)", argument.length - MOST_ARGUMENT_BYTES);
}

void slowlog_add(struct slowlog *slowlog, const struct client *client, const struct bytes *arguments,
                 size_t count, size_t shown, int64_t took_us) {
    struct entry *entry = calloc(1, sizeof *entry);
    if (!entry) return;
    entry->unix_seconds = clock_unix_ms() / MS_PER_SECOND;
    entry->took_us = took_us;
    entry->argument_count = size_min(count, MOST_ARGUMENTS);
    for (size_t i = 0; i < entry->argument_count; i++) {
        if (i == MOST_ARGUMENTS - 1 && count > MOST_ARGUMENTS) {
            buffer_printf(&entry->words, "... (%zu more arguments)", count - i);
        } else {
            append_shortened(&entry->words, i < shown ? arguments[i] : bytes_of("(redacted)"));
        }
        entry->word_ends[i] = buffer_length(&entry->words);
    }
    buffer_append_text(&entry->words, client->peer);
    entry->word_ends[entry->argument_count] = buffer_length(&entry->words);
    if (client->labels[LABEL_NAME]) buffer_append_text(&entry->words, client->labels[LABEL_NAME]);
    entry->word_ends[entry->argument_count + 1] = buffer_length(&entry->words);

    pthread_mutex_lock(&slowlog->mutex);
    entry->id = slowlog->next_id++;
    list_append(&slowlog->entries, &entry->link);
    slowlog->count++;
    slowlog->totals.commands++;
    slowlog->totals.sum_us += took_us;
    if (took_us > slowlog->totals.longest_us) slowlog->totals.longest_us = took_us;
    keep_newest(slowlog, slowlog->most);
    pthread_mutex_unlock(&slowlog->mutex);
}

static void reply_entry(struct reply *reply, const struct entry *entry) {
    reply_array(reply, 6);
    reply_integer(reply, (int64_t)entry->id);
    reply_integer(reply, entry->unix_seconds);
    reply_integer(reply, entry->took_us);
    reply_array(reply, entry->argument_count);
    for (size_t i = 0, start = 0; i < entry->argument_count + 2; start = entry->word_ends[i++])
        reply_string(
            reply, (struct bytes){buffer_contents(&entry->words).data + start, entry->word_ends[i] - start});
}

void slowlog_reply(struct slowlog *slowlog, struct reply *reply, size_t most) {
    pthread_mutex_lock(&slowlog->mutex);
    size_t count = size_min(slowlog->count, most);
    reply_array(reply, count);
    for (struct list *link = slowlog->entries.previous; count > 0; count--, link = link->previous)
        reply_entry(reply, CONTAINER_OF(link, struct entry, link));
    pthread_mutex_unlock(&slowlog->mutex);
}

size_t slowlog_count(struct slowlog *slowlog) {
    pthread_mutex_lock(&slowlog->mutex);
    size_t count = slowlog->count;
    pthread_mutex_unlock(&slowlog->mutex);
    return count;
}

void slowlog_clear(struct slowlog *slowlog) {
    pthread_mutex_lock(&slowlog->mutex);
    keep_newest(slowlog, 0);
    pthread_mutex_unlock(&slowlog->mutex);
}

struct slowlog_totals slowlog_get_totals(struct slowlog *slowlog) {
    pthread_mutex_lock(&slowlog->mutex);
    struct slowlog_totals totals = slowlog->totals;
    pthread_mutex_unlock(&slowlog->mutex);
    return totals;
}

void slowlog_reset_totals(struct slowlog *slowlog) {
    pthread_mutex_lock(&slowlog->mutex);
    slowlog->totals = (struct slowlog_totals){0};
    pthread_mutex_unlock(&slowlog->mutex);
}
