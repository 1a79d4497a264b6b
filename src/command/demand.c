#include "command/demand.h"

#include <stdlib.h>

#include "command/execute.h"
#include "command/server/handlers.h"
#include "command/types/handlers.h"
#include "store/collections.h"

/* ---- While commands are queued ---- */

enum { PLANNED_ITEMS = 256 };

/* How large the queued commands make an item. */
struct planned_item {
    uint64_t key_hash;
    size_t bytes;
};

/* Whether a key may name another item afterwards, as it does after RENAME. */
static bool may_move_items(const struct call *call) {
    unsigned flags = call->command->flags;
    return flags & COMMAND_SCRIPTING ||
           (may_add_data(call->command) && !(flags & COMMAND_STORES) && call->key_count != 1);
}

/* A command adds what is in its arguments, unless it copies from other keys. A script's text is no data. */
static size_t added_bytes_of(const struct call *call) {
    enum { ELEMENT_OVERHEAD_BYTES = 4 };
    size_t bytes = 0;
    for (size_t i = call->command->flags & COMMAND_SCRIPTING ? 3 : 1; i < call->count; i++)
        bytes += call->arguments[i].length + ELEMENT_OVERHEAD_BYTES;
    return bytes + bytes / 8;
}

/* A key that is stored again takes its room only once, as when many SETRANGEs fill one long value. Returns
 * the part of `stored_bytes` that no earlier command has counted. A forgotten key is counted again. */
static size_t plan_item(struct plan *plan, const struct call *call, size_t stored_bytes) {
    enum { WORTH_PLANNING_BYTES = 16 << 10, PROBES = 8 };
    if (call->key_count != 1 || plan->stored_bytes + stored_bytes < WORTH_PLANNING_BYTES ||
        (!plan->items && !(plan->items = calloc(PLANNED_ITEMS, sizeof *plan->items))))
        return stored_bytes;
    uint64_t hash = call->keys[0].hash;
    struct planned_item *smallest = &plan->items[hash % PLANNED_ITEMS];
    for (size_t i = 0; i < PROBES; i++) {
        struct planned_item *item = &plan->items[(hash + i) % PLANNED_ITEMS];
        if (item->bytes && item->key_hash == hash) {
            size_t growth = size_excess(stored_bytes, item->bytes);
            if (call->command->run == command_append) growth = size_max(growth, call->arguments[2].length);
            item->bytes += growth;
            return growth;
        }
        if (item->bytes < smallest->bytes) smallest = item;
    }
    if (stored_bytes > smallest->bytes) *smallest = (struct planned_item){hash, stored_bytes};
    return stored_bytes;
}

size_t plan_command(struct plan *plan, const struct call *call) {
    if (UNLIKELY(plan->items) && (may_move_items(call) || call->command->run == command_select))
        plan_forget_items(plan);
    if (!may_add_data(call->command)) return 0;
    size_t stored_bytes = execute_stored_bytes(call);
    size_t new_bytes = stored_bytes ? plan_item(plan, call, stored_bytes) : 0;
    plan->may_add = true;
    plan->has_copy |= call->command->run == command_copy;
    plan->stored_bytes += new_bytes;
    size_t added_bytes = stored_bytes ? new_bytes : added_bytes_of(call);
    plan->added_bytes += added_bytes;
    return added_bytes;
}

void plan_forget_items(struct plan *plan) {
    free(plan->items);
    plan->items = NULL;
}

/* ---- At EXEC ---- */

enum { LONG_VALUE_BYTES = 4 << 10 }; /* shorter ones stay out of `stored_keys`, which they would soon fill */

struct demand demand_begin(const struct store_access *access, const struct plan *plan, size_t key_count) {
    bool is_near_limit = plan->may_add && !store_has_room_for(access, plan->added_bytes, key_count);
    return (struct demand){.is_measured = is_near_limit || plan->has_copy};
}

static uint64_t filter_bit(const struct store_key *key) {
    return (uint64_t)1 << (key->hash % 64);
}

/* Pins both keys of a COPY. A key that an earlier command names may have changed by the time of the COPY. So
 * if such a source is missing now, it counts as the largest item that the transaction may have made. */
static void pin_and_measure_copy(const struct call *call, struct demand *demand) {
    struct store_item item;
    bool is_source_new = store_pin(call->access, call->keys[0].hash);
    size_t bytes = is_source_new ? 0 : demand->largest_bytes;
    if (store_find(call->access, &call->keys[0], STORE_PEEK, &item)) bytes = item.footprint;
    if (store_pin(call->access, call->keys[1].hash) && bytes) {
        bool replaces = false;
        for (size_t i = 3; i < call->count; i++) replaces |= call_has_word(call, i, "replace");
        bool is_taken = store_find(call->access, &call->keys[1], STORE_PEEK, &item);
        if (is_taken && !replaces) return;
        demand->freed_bytes += is_taken ? item.footprint : 0;
        demand->new_items += !is_taken;
    }
    demand->copied_bytes += bytes;
    demand->largest_bytes = size_max(demand->largest_bytes, bytes);
}

static size_t footprint_of(const struct call *call, size_t key) {
    struct store_item item;
    return store_find(call->access, &call->keys[key], STORE_PEEK, &item) ? item.footprint : 0;
}

/* Some commands add what is not in their arguments. A union is at least as large as its largest source. */
static void measure_copying(const struct call *call, struct demand *demand, bool is_first_mention) {
    const struct command *command = call->command;
    struct collection list;
    if (command->run == command_sunionstore && is_first_mention) {
        size_t largest = 0;
        for (size_t i = 1; i < call->key_count; i++) largest = size_max(largest, footprint_of(call, i));
        demand->union_hash = call->keys[0].hash;
        demand->union_bytes = size_excess(largest, footprint_of(call, 0));
        demand->copied_bytes += size_excess(demand->union_bytes, demand->reusable_bytes);
        demand->reusable_bytes = size_excess(demand->reusable_bytes, demand->union_bytes);
    } else if ((command->run == command_lmove || command->run == command_rpoplpush) &&
               store_open_collection(call->access, call->keys, ITEM_LIST, STORE_PEEK, &list) && list.count) {
        size_t rank = command->run == command_lmove && call_has_word(call, 3, "left") ? 0 : list.count - 1;
        demand->moved_bytes = size_max(demand->moved_bytes, collection_at(&list, rank).member.length);
    }
}

/* Whether a command only changes a counter, or elements that are there. Adds up how much longer they get. */
static bool only_rewrites(const struct call *call, size_t *growth) {
    const struct command *command = call->command;
    struct store_item item;
    if (!store_find(call->access, call->keys, STORE_PEEK, &item)) return false;
    if (item.type == ITEM_STRING) return !execute_patches_value(call);
    bool has_values =
        command->run == command_hincrby || command->run == command_hset || command->run == command_hmset;
    bool has_scores = command->run == command_zadd || command->run == command_zincrby;
    if (!has_values && !has_scores && command->run != command_sadd) return false;
    if (item.type != (has_values ? ITEM_HASH : has_scores ? ITEM_SORTED_SET : ITEM_SET)) return false;
    struct collection collection;
    store_open_item(call->access, &item, &collection);
    /* From the end, because ZADD's options come before its pairs. */
    size_t step = has_values || has_scores ? 2 : 1;
    for (size_t end = call->count; end >= 2 + step; end -= step) {
        struct element element;
        if (!collection_find(&collection, call->arguments[end - (has_values ? 2 : 1)], &element))
            return false;
        if (has_values) *growth += size_excess(call->arguments[end - 1].length, element.value.length);
    }
    return true;
}

/* An item that may be gone by then proves nothing about what a later command adds. */
static void measure_present(const struct call *call, struct demand *demand) {
    const struct command *command = call->command;
    if (may_move_items(call) || command->run == command_del) {
        for (size_t i = 0; i < call->key_count; i++) demand->replaced_keys |= filter_bit(&call->keys[i]);
    } else if (command->flags & COMMAND_STORES) {
        struct store_item item;
        for (size_t i = 0; i < call->key_count; i++) {
            if (!store_find(call->access, &call->keys[i], STORE_PEEK, &item)) continue;
            if (item.type != ITEM_STRING) demand->replaced_keys |= filter_bit(&call->keys[i]);
            if (item.footprint >= LONG_VALUE_BYTES) demand->stored_keys |= filter_bit(&call->keys[i]);
        }
    } else if (may_add_data(command) && !(demand->replaced_keys & filter_bit(call->keys))) {
        size_t growth = 0;
        if (only_rewrites(call, &growth))
            demand->present_bytes += size_excess(added_bytes_of(call), 2 * growth); /* leaves may split */
    }
}

/* APPEND and SETRANGE may have been counted with the old value, which is there already. */
static void measure_patch(const struct call *call, struct demand *demand, size_t added_bytes,
                          bool is_first_mention) {
    size_t old_bytes = footprint_of(call, 0);
    bool may_be_gone = old_bytes < LONG_VALUE_BYTES ||
                       (demand->replaced_keys | demand->stored_keys) & filter_bit(call->keys);
    if (!is_first_mention && may_be_gone) return;
    size_t growth = call->command->run == command_append ? call->arguments[2].length
                                                         : size_excess(execute_stored_bytes(call), old_bytes);
    demand->present_bytes += size_min(size_excess(added_bytes, growth), old_bytes);
}

static bool may_keep_items(const struct call *call) {
    const struct command *command = call->command;
    if (command->run != command_set && command->run != command_msetex)
        return command->run == command_setnx || command->run == command_msetnx ||
               command->run == command_fill;
    bool is_set = command->run == command_set;
    for (size_t i = is_set ? 3 : 2 + 2 * call->key_count; i < call->count; i++)
        if (call_has_word(call, i, "nx") || call_has_word(call, i, is_set ? "ifeq" : "xx")) return true;
    return false;
}

/* How much of its keys' `item_bytes` a command frees. One that may leave the items as they are, such as
 * SET NX or a script, can pay for itself with them, but not for other commands. */
static size_t freed_by(const struct call *call, size_t item_bytes, size_t added_bytes) {
    unsigned flags = call->command->flags;
    if (call->command->run == command_del || (flags & COMMAND_STORES && !may_keep_items(call)))
        return item_bytes;
    return flags & (COMMAND_STORES | COMMAND_SCRIPTING) ? size_min(item_bytes, added_bytes) : 0;
}

static void pin_and_measure_keys(const struct call *call, struct demand *demand, size_t added_bytes) {
    const struct command *command = call->command;
    if (demand->is_measured && may_add_data(command))
        demand->largest_bytes = size_max(demand->largest_bytes, added_bytes_of(call));
    bool creates = command->flags & COMMAND_STORES || (may_add_data(command) && command->keys.last == 1);
    size_t item_bytes = 0;
    for (size_t i = 0; i < call->key_count; i++) {
        bool is_first_mention = store_pin(call->access, call->keys[i].hash);
        if (i == 0) measure_copying(call, demand, is_first_mention);
        if (command->run == command_del && call->keys[i].hash == demand->union_hash) {
            demand->reusable_bytes += demand->union_bytes;
            demand->union_bytes = 0;
        }
        if (!demand->is_measured) continue;
        if (execute_patches_value(call)) measure_patch(call, demand, added_bytes, is_first_mention);
        if (!is_first_mention) continue;
        size_t footprint = footprint_of(call, i);
        item_bytes += footprint;
        demand->new_items += creates && !footprint;
    }
    if (item_bytes) demand->freed_bytes += freed_by(call, item_bytes, added_bytes);
}

static size_t net_bytes(const struct demand *demand, size_t added_bytes) {
    return size_excess(added_bytes + demand->copied_bytes + demand->moved_bytes,
                       demand->freed_bytes + demand->present_bytes);
}

void demand_pin_and_measure(struct demand *demand, const struct call *call, size_t added_bytes) {
    if (demand->is_measured) {
        if (!(call->command->flags & (COMMAND_WRITES | COMMAND_SCRIPTING))) return;
        measure_present(call, demand);
    }
    if (may_move_items(call)) demand->union_bytes = 0;
    if (call->command->run == command_copy) {
        pin_and_measure_copy(call, demand);
    } else {
        pin_and_measure_keys(call, demand, added_bytes);
    }
    demand->added_bytes += added_bytes;
    demand->peak_bytes = size_max(demand->peak_bytes, net_bytes(demand, demand->added_bytes));
}

size_t demand_bytes(const struct demand *demand, const struct plan *plan) {
    return size_max(demand->peak_bytes, net_bytes(demand, plan->added_bytes));
}
