#include "command/set.h"

bool set_condition_holds(enum set_condition condition, struct bytes expected, const struct store_item *old) {
    if (condition == SET_ALWAYS) return true;
    if (condition == SET_IF_MISSING) return !old;
    return old &&
           (condition == SET_IF_PRESENT || (old->type == ITEM_STRING && bytes_equal(old->value, expected)));
}

size_t set_peek_length(struct store_access *access, const struct store_key *key) {
    struct store_item item;
    store_lock(access, key);
    size_t length = store_find(access, key, STORE_PEEK, &item) ? item.value.length : 0;
    store_unlock(access);
    return length;
}

struct blob *set_stage_value(struct store_access *access, struct blob *upload, struct bytes *value) {
    enum { QUICKLY_COPIED_BYTES = 32 << 10 };
    if (value->length >= BLOB_WORTH_HOLDING_BYTES && set_value_lies_in(*value, upload)) {
        blob_hold(upload);
        return upload;
    }
    struct blob *blob =
        value->length > QUICKLY_COPIED_BYTES ? store_create_blob(access, value->length) : NULL;
    if (!blob) return NULL;
    bytes_copy(blob_data(blob), *value);
    value->data = blob_data(blob);
    return blob;
}

/* SET_STORED if the condition holds. Takes over what is to be kept of the old item. */
OUT_OF_LINE static struct set_result consult_old(struct store_access *access, const struct store_key *key,
                                                 const struct set_request *request,
                                                 struct store_metadata *metadata) {
    struct store_item old;
    bool found =
        (request->condition == SET_IF_EQUAL ? store_get_any : store_find)(access, key, STORE_PEEK, &old);
    if (found && old.type == ITEM_UNREADABLE) return (struct set_result){SET_FAILED, STORE_NO_MEMORY};
    if (found && request->keeps_deadline) {
        metadata->deadline_ms = old.metadata.deadline_ms;
        if (request->keeps_grace) metadata->grace_ms = old.metadata.grace_ms;
    }
    bool holds = set_condition_holds(request->condition, request->expected, found ? &old : NULL);
    return (struct set_result){holds ? SET_STORED : SET_UNMET, STORE_OK};
}

struct set_result set_value(const struct executor *executor, const struct store_key *key,
                            const struct set_request *request) {
    if (!set_allows_length(&executor->options, request->value.length))
        return (struct set_result){SET_TOO_LONG, STORE_OK};
    struct store_metadata metadata = request->metadata;
    if (request->condition != SET_ALWAYS || request->keeps_deadline) {
        struct set_result verdict = consult_old(executor->access, key, request, &metadata);
        if (verdict.outcome != SET_STORED) return verdict;
    }
    enum store_result result = store_put(executor->access, key, request->value, metadata, CAUSE_SET);
    return (struct set_result){result == STORE_OK ? SET_STORED : SET_FAILED, result};
}
