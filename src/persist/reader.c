#include "persist/reader.h"

#include <errno.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/arithmetic.h"
#include "store/compression/library.h"

enum { SEARCH_WINDOW_BYTES = 4 << 10 };

struct reading {
    struct saved_file *file;
    struct file_findings *findings;
    const struct entry_sink *sink;
    uint64_t offset, end; /* where the next block starts, and where the last one ends */
    uint64_t searched_to; /* how far ahead sync marks have been looked for */
    uint64_t synced_end;  /* the offset up to which the last mark found says that the file was synced */
    struct buffer payload;
    enum read_result result; /* READ_DONE as long as the reading may go on */
};

/* A file that shrank meanwhile counts as an I/O error. */
static bool read_exactly(int fd, char *into, size_t length, uint64_t offset) {
    for (size_t done = 0; done < length;) {
        ssize_t result = pread(fd, into + done, length - done, (off_t)(offset + done));
        if (result < 0 && errno == EINTR) continue;
        if (result == 0) errno = EIO;
        if (result <= 0) return false;
        done += (size_t)result;
    }
    return true;
}

static enum header_state read_header(const struct saved_file *file, uint64_t offset,
                                     struct file_header *header) {
    char encoded[FILE_HEADER_BYTES];
    size_t length = file->size - offset < sizeof encoded ? (size_t)(file->size - offset) : sizeof encoded;
    if (!read_exactly(file->fd, encoded, length, offset)) return HEADER_DAMAGED;
    enum header_state state = file_header_decode((struct bytes){encoded, length}, header);
    if (state != HEADER_SOUND) return state;
    bool is_snapshot = file->kind == FILE_SNAPSHOT;
    if (header->kind == file->kind && (!is_snapshot || header->blocks_end >= FILE_HEADER_BYTES))
        return HEADER_SOUND;
    *header = (struct file_header){0};
    return HEADER_DAMAGED;
}

/* The copy of a snapshot's header that ends the file. */
static bool read_spare_header(const struct saved_file *file, struct file_header *header) {
    if (file->size < 2 * FILE_HEADER_BYTES) return false;
    uint64_t offset = file->size - FILE_HEADER_BYTES;
    return read_header(file, offset, header) == HEADER_SOUND && header->blocks_end == offset;
}

bool saved_file_inspect(struct saved_file *file, int fd, enum file_kind kind) {
    *file = (struct saved_file){.fd = fd, .kind = kind};
    struct stat status;
    if (fstat(fd, &status) != 0) return false;
    if (!S_ISREG(status.st_mode)) {
        errno = S_ISDIR(status.st_mode) ? EISDIR : EINVAL;
        return false;
    }
    file->size = (uint64_t)status.st_size;
    file->header_state = read_header(file, 0, &file->header);

    struct file_header spare;
    if (file->header_state == HEADER_DAMAGED && kind == FILE_SNAPSHOT && read_spare_header(file, &spare)) {
        file->header = spare;
        file->header_state = HEADER_SOUND;
    }
    return true;
}

static void note_damage(struct reading *reading, uint64_t offset) {
    if (!reading->findings->damaged) reading->findings->damaged_at = offset;
    reading->findings->damaged = true;
}

static void note_gap(struct reading *reading) {
    reading->findings->lost_changes = true;
    if (reading->sink->gap) reading->sink->gap(reading->sink->context);
}

static bool fetch(struct reading *reading, char *into, size_t length, uint64_t offset) {
    if (read_exactly(reading->file->fd, into, length, offset)) return true;
    reading->findings->read_error = errno;
    return false;
}

static bool is_mark(enum block_kind kind) {
    return kind == BLOCK_SYNCED || kind == BLOCK_CLOSED;
}

static struct sync_mark decode_mark(const char payload[SYNC_MARK_BYTES]) {
    return (struct sync_mark){get_le64(payload), (int64_t)get_le64(payload + sizeof(uint64_t))};
}

/* The offset of the first sound block header at or after `from`, or the end. */
static uint64_t find_block(struct reading *reading, uint64_t from, struct block_header *header) {
    char window[SEARCH_WINDOW_BYTES];
    while (from + BLOCK_HEADER_BYTES <= reading->end) {
        size_t length = reading->end - from < sizeof window ? (size_t)(reading->end - from) : sizeof window;
        size_t starts = length - BLOCK_HEADER_BYTES + 1;
        bool readable = fetch(reading, window, length, from);
        for (size_t at = 0; readable && at < starts; at++) {
            if (window[at] == BLOCK_MAGIC[0] && block_header_decode(window + at, from + at, header))
                return from + at;
        }
        from += starts;
    }
    return reading->end;
}

/* Moves `searched_to` past the next block, and updates `synced_end` if that block is a sync mark. */
static void search_for_mark(struct reading *reading) {
    struct block_header header = {0};
    uint64_t payload_at = find_block(reading, reading->searched_to, &header) + BLOCK_HEADER_BYTES;
    reading->searched_to = payload_at + header.length;
    char payload[SYNC_MARK_BYTES];
    if (is_mark(header.kind) && header.length == sizeof payload && reading->searched_to <= reading->end &&
        fetch(reading, payload, sizeof payload, payload_at) &&
        block_checksum((struct bytes){payload, sizeof payload}) == header.checksum)
        reading->synced_end = decode_mark(payload).end;
}

/* Tells a torn tail from damage. If a later sync mark says that the bad bytes had reached the disk, they were
 * damaged afterwards. If no mark does, they were still being written when the daemon or the machine went
 * down. */
static bool is_torn(struct reading *reading, uint64_t bad_end) {
    if (reading->file->kind != FILE_JOURNAL) return false;
    if (reading->searched_to < bad_end) reading->searched_to = bad_end;
    while (reading->synced_end <= reading->offset && reading->searched_to < reading->end)
        search_for_mark(reading);
    return reading->synced_end <= reading->offset && !reading->findings->read_error;
}

/* Skips the bad bytes from the current offset to `bad_end`, and any more up to the next sound block. */
static void pass_over(struct reading *reading, uint64_t bad_end) {
    if (is_torn(reading, bad_end)) {
        reading->findings->torn_bytes = reading->end - reading->offset;
        reading->offset = reading->end;
        return;
    }
    note_damage(reading, reading->offset);
    reading->offset = find_block(reading, bad_end, &(struct block_header){0});
    /* With no sound block after the damage, nothing shows whether changes were lost in it. Assume so. */
    if (reading->offset == reading->end && reading->file->kind == FILE_JOURNAL) note_gap(reading);
}

/* False if an entry is malformed, or does not belong in this kind of block. A collection counts once, however
 * many pieces it has, and a dictionary does not count. */
static bool deliver_entries(struct reading *reading, const struct block_header *header,
                            struct bytes payload) {
    enum block_kind kind = header->kind;
    uint64_t *total = kind == BLOCK_ITEMS ? &reading->findings->items : &reading->findings->changes;
    struct entry batch[READER_BATCH_ENTRIES];
    while (payload.length > 0) {
        size_t count = 0, parts = 0;
        for (; count < READER_BATCH_ENTRIES && payload.length > 0; count++) {
            if (!entry_parse(&payload, &batch[count])) return false;
            bool is_dictionary = batch[count].kind == ENTRY_DICTIONARY;
            if (is_dictionary || batch[count].compressed) {
                if (kind != BLOCK_ITEMS) return false;
                if (!zstd_load()) reading->result = READ_NO_ZSTD;
            }
            if (entry_begins_item(&batch[count])) continue;
            bool is_part = is_dictionary || batch[count].kind == ENTRY_COLLECTION;
            if (kind == BLOCK_ITEMS && !is_part) return false;
            parts += is_part;
        }
        if (reading->sink->take && reading->result == READ_DONE)
            reading->sink->take(reading->sink->context, header, batch, count);
        *total += count - parts;
    }
    return true;
}

static void accept_block(struct reading *reading, const struct block_header *header, struct bytes payload) {
    struct file_findings *findings = reading->findings;
    if (header->change_blocks_before != findings->change_blocks) {
        note_damage(reading, reading->offset);
        note_gap(reading);
    }
    findings->change_blocks = header->change_blocks_before + (header->kind == BLOCK_CHANGES);
    findings->closed = header->kind == BLOCK_CLOSED;

    if (is_mark(header->kind)) {
        if (payload.length == SYNC_MARK_BYTES) {
            /* Keep the latest time: a later run may have had a clock that was behind. */
            findings->synced_unix_ms = time_max(findings->synced_unix_ms, decode_mark(payload.data).unix_ms);
        } else {
            note_damage(reading, reading->offset);
        }
    } else if (!deliver_entries(reading, header, payload)) {
        note_damage(reading, reading->offset);
        if (header->kind == BLOCK_CHANGES) note_gap(reading);
    }
    reading->offset += BLOCK_HEADER_BYTES + payload.length;
}

/* Reads or skips one block, so the offset always advances. False when memory is short. */
static bool read_block(struct reading *reading) {
    char encoded[BLOCK_HEADER_BYTES];
    struct block_header header;
    uint64_t payload_at = reading->offset + sizeof encoded;
    if (payload_at > reading->end || !fetch(reading, encoded, sizeof encoded, reading->offset) ||
        !block_header_decode(encoded, reading->offset, &header)) {
        pass_over(reading, reading->offset + 1);
        return true;
    }
    if (header.length > reading->end - payload_at) {
        pass_over(reading, reading->end);
        return true;
    }
    if (header.kind == BLOCK_ITEMS && reading->sink->skips_items) {
        reading->offset = payload_at + header.length;
        return true;
    }
    char *memory = buffer_reserve(&reading->payload, header.length);
    if (!memory) return false;
    struct bytes payload = {memory, header.length};
    if (fetch(reading, memory, payload.length, payload_at) && block_checksum(payload) == header.checksum) {
        accept_block(reading, &header, payload);
    } else {
        pass_over(reading, payload_at + payload.length);
    }
    return true;
}

static void begin(struct reading *reading) {
    struct saved_file *file = reading->file;
    if (file->header_state != HEADER_SOUND && file->kind == FILE_SNAPSHOT) {
        /* Only the header says which changes belong with the items. Without it any item may be outdated. */
        note_damage(reading, 0);
        reading->offset = reading->end;
        return;
    }
    struct file_header first;
    if (file->header_state != HEADER_SOUND || read_header(file, 0, &first) != HEADER_SOUND) {
        pass_over(reading, file->size < FILE_HEADER_BYTES ? file->size : FILE_HEADER_BYTES);
    } else {
        reading->offset = FILE_HEADER_BYTES;
    }
    if (file->kind == FILE_SNAPSHOT && file->header.blocks_end < file->size)
        reading->end = file->header.blocks_end;
}

static void check_snapshot_end(struct reading *reading) {
    const struct file_header *header = &reading->file->header;
    struct file_header spare;
    if (!read_spare_header(reading->file, &spare) || spare.blocks_end != header->blocks_end ||
        reading->findings->items != header->items)
        note_damage(reading, reading->end);
    if (reading->findings->change_blocks != header->change_blocks) {
        note_damage(reading, reading->end);
        note_gap(reading);
    }
}

enum read_result saved_file_read(struct saved_file *file, const struct entry_sink *sink) {
    file->findings = (struct file_findings){0};
    struct reading reading = {.file = file, .findings = &file->findings, .sink = sink, .end = file->size};
    begin(&reading);
    for (uint64_t reported = 0; reading.result == READ_DONE && reading.offset < reading.end;) {
        if (!read_block(&reading)) {
            reading.result = READ_NO_MEMORY;
        } else if (sink->advance && !sink->advance(sink->context, reading.offset - reported)) {
            reading.result = READ_STOPPED;
        }
        reported = reading.offset;
    }
    if (reading.result == READ_DONE && file->kind == FILE_SNAPSHOT) check_snapshot_end(&reading);
    buffer_free(&reading.payload);
    return reading.result;
}
