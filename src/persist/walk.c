#include "persist/walk.h"

#include "base/clock.h"
#include "persist/entry.h"

enum { SLICE_ITEMS = 512, STEP_ITEMS = 128, STEP_BYTES = 1 << 20 };

struct step {
    struct buffer *out;
    int64_t unix_offset_ms;
    size_t room;
    uint64_t seen;
    bool overflowed;
};

struct walk walk_start(struct store_access *access, uint64_t expected_items) {
    /* Once only: a worker whose own tick is a little older can still revive an item that has just expired. */
    store_tick(access);
    struct walk walk = {.access = access, .span = STORE_SCAN_END};
    while (expected_items >> walk.slice_bits > SLICE_ITEMS) walk.slice_bits++;
    return walk;
}

/* Positions are also the order of the index. Items loaded in that order would crowd into one end of a table
 * that is still small, so the slices are taken with the bits of their numbers reversed. */
static bool begin_slice(struct walk *walk) {
    if (walk->slices_begun >> walk->slice_bits) return false;
    uint64_t slice = 0;
    for (unsigned bit = 0; bit < walk->slice_bits; bit++)
        slice = slice << 1 | (walk->slices_begun >> bit & 1);
    uint64_t width = STORE_SCAN_END >> walk->slice_bits;
    walk->cursor = slice * width;
    walk->slice_end = walk->cursor + width;
    walk->slices_begun++;
    return true;
}

static enum store_visit copy_item(void *context, const struct store_item *item) {
    struct step *step = context;
    size_t length = item->key.length + item->value.length;
    step->seen++;
    step->overflowed |= length > step->room;
    if (step->overflowed) return STORE_KEEP;
    step->room -= length;
    struct entry entry = entry_of_item(item, step->unix_offset_ms);
    entry_append(step->out, &entry);
    return STORE_KEEP;
}

/* Scans from the walk's cursor towards `end`, and returns how far it came. */
static uint64_t copy_range(const struct walk *walk, uint64_t end, struct step *step) {
    struct store_scan scan = {
        .cursor = walk->cursor,
        .end = end,
        .database = STORE_ALL_DATABASES,
        .with_grace = true,
        .visit = copy_item,
        .context = step,
    };
    return store_scan(walk->access, &scan, STEP_ITEMS) ? scan.cursor : end;
}

bool walk_step(struct walk *walk, struct buffer *out) {
    if (walk->cursor == walk->slice_end && !begin_slice(walk)) return false;
    size_t length_before = buffer_length(out);
    uint64_t end = walk->slice_end - walk->cursor > walk->span ? walk->cursor + walk->span : walk->slice_end;
    struct step step = {.out = out, .unix_offset_ms = clock_unix_offset_ms(), .room = STEP_BYTES};
    uint64_t reached = copy_range(walk, end, &step);

    /* A visitor cannot stop a scan. So a step that met too many bytes is taken back and tried on half the
     * positions, down to a single large item. */
    if (step.overflowed) {
        buffer_truncate(out, length_before);
        if (step.seen > 1 && reached - walk->cursor > 1) {
            walk->span = (reached - walk->cursor) / 2;
            return true;
        }
        step = (struct step){.out = out, .unix_offset_ms = step.unix_offset_ms, .room = SIZE_MAX};
        reached = copy_range(walk, reached, &step);
    } else if (step.room > STEP_BYTES / 2 && walk->span < STORE_SCAN_END) {
        walk->span *= 2;
    }
    walk->items += step.seen;
    walk->cursor = reached;
    return true;
}
