#include <criterion/criterion.h>

#include "store/types/editor.h"

static struct editor editor;
static char space[EDITOR_SPACE_BYTES];

static void start(enum item_type type) {
    collection_open_empty(&editor.collection, type);
    editor_begin(&editor, NULL, space, 0);
}

/* Applies the edit, and returns how many bytes too high its prediction was. */
static size_t apply(struct edit edit, const char *cells) {
    edit.type = editor.collection.type;
    edit.cells = bytes_of(cells);
    struct collection_size quick = editor_predict(&editor.collection, &edit, false);
    struct collection_size close = editor_predict(&editor.collection, &edit, true);
    cr_assert(editor_apply(&editor, &edit));
    cr_assert(quick.count >= close.count && close.count >= editor.collection.count);
    cr_assert(quick.cell_bytes >= close.cell_bytes && close.cell_bytes >= editor.collection.cell_bytes);
    return close.cell_bytes - editor.collection.cell_bytes;
}

Test(editor, a_prediction_counts_only_what_a_hash_gains) {
    start(ITEM_HASH);
    cr_expect_eq(apply((struct edit){.kind = EDIT_PUT}, "\1f\2xx\1g\2xx"), 0);
    cr_expect_eq(apply((struct edit){.kind = EDIT_PUT}, "\1f\5xxxxx\1g\2yy\1h\1z"), 0);
    cr_expect_eq(apply((struct edit){.kind = EDIT_PUT, .conditions = PUT_ONLY_NEW}, "\1h\4zzzz"), 0);
    cr_expect_eq(apply((struct edit){.kind = EDIT_PUT, .conditions = PUT_ONLY_PRESENT}, "\1i\1z"), 0);
}

Test(editor, a_prediction_is_not_too_low_when_a_field_is_repeated) {
    start(ITEM_HASH);
    apply((struct edit){.kind = EDIT_PUT}, "\1f\7xxxxxxx");
    cr_expect_eq(apply((struct edit){.kind = EDIT_PUT}, "\1f\1x\1f\1x\1f\7yyyyyyy"), 0);
}

Test(editor, a_prediction_follows_the_ranks_of_a_list) {
    start(ITEM_LIST);
    cr_expect_eq(apply((struct edit){.kind = EDIT_INSERT, .start = SIZE_MAX}, "\1x\3yyy"), 0);
    cr_expect_eq(apply((struct edit){.kind = EDIT_REPLACE, .start = 1}, "\4zzzz"), 0);
    cr_expect_eq(apply((struct edit){.kind = EDIT_REPLACE, .start = 2}, "\4zzzz"), 0);
}
