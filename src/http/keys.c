/* GET, HEAD, PUT and DELETE on one key. */
#include <stdlib.h>

#include "base/arithmetic.h"
#include "base/limits.h"
#include "command/operation.h"
#include "command/set.h"
#include "command/ttl.h"
#include "command/types/collection.h"
#include "http/routes.h"
#include "service/stats.h"

#define TYPE_VALUE "application/octet-stream"

/* Browsers and proxies rewrite paths such as /keys/.. and /keys/a//b, so the query can name a key too. */
static bool read_key(const struct store_access *access, const struct url *url, struct store_key *key,
                     struct refusal *refusal) {
    const size_t prefix_length = strlen("/keys/");
    struct bytes name = url_text(url, "key");
    bool is_in_path = url->path.length > prefix_length;
    int database = 0;
    if (is_in_path == (name.data != NULL))
        return refusal_set(refusal, STATUS_BAD_REQUEST, "name one key, as /keys/NAME or as /keys?key=NAME");
    if (is_in_path) name = (struct bytes){url->path.data + prefix_length, url->path.length - prefix_length};
    if (name.length > MAX_KEY_BYTES)
        return refusal_set(refusal, STATUS_URI_TOO_LONG, "the key is too long: a key has at most %d bytes",
                           MAX_KEY_BYTES);
    if (!url_database(url, &database, refusal)) return false;
    *key = store_key(access, (unsigned)database, name);
    return true;
}

static bool refuse_missing(struct refusal *refusal) {
    return refusal_set(refusal, STATUS_NOT_FOUND, "no such key");
}

/* Locked. The item is no ITEM_UNREADABLE. */
static struct entity_tag tag_of_item(const struct store_access *access, const struct store_item *item) {
    if (item->type == ITEM_STRING) return entity_tag_of_string(item->value);
    struct collection collection;
    store_open_item(access, item, &collection);
    return entity_tag_of_collection(&collection);
}

/* A large string is hashed and sent with no lock held. Gives its blob, held, or NULL for any other item. */
static struct blob *hold_if_large(const struct store_item *item) {
    if (!item->blob || item->value.length < BLOB_WORTH_HOLDING_BYTES) return NULL;
    blob_hold(item->blob);
    return item->blob;
}

/* ---- GET and HEAD ---- */

/* HEAD sends no value, and must not take long for the sake of a tag that nobody asked for. */
enum { HEAD_MOST_HASHED_BYTES = 1 << 20 };

/* What a GET asks for, and what it takes out of the store while the key is locked. */
struct reading {
    uint64_t peeks, limit, takes_elements;
    bool is_head;
    enum item_type type;
    size_t size;
    int64_t deadline_ms;
    bool has_tag;
    struct entity_tag tag;
    struct blob *blob; /* held, if the value is a large string */
    struct bytes large_value;
    struct buffer body; /* otherwise */
    size_t element_count, elements_sent;
    size_t json_bytes; /* of a collection. HEAD only measures the text, an element at a time. */
};

/* A hash is an object, a sorted set an array of [member, score], and the others arrays. Takes the first
 * elements that have at most `limit` bytes together. */
static void describe_collection(const struct store_access *access, const struct store_item *item,
                                struct reading *reading) {
    struct collection collection;
    struct collection_cursor cursor;
    store_open_item(access, item, &collection);
    collection_seek(&collection, 0, &cursor);
    size_t count = 0, bytes = 0;
    while (count < collection.count &&
           (bytes += cell_at(item->type, collection_next_cell(&cursor)).length) <= reading->limit)
        count++;
    /* About the least that the text will take. If there is no room for it, the work is not even begun. */
    if (!reading->is_head && !buffer_reserve(&reading->body, size_min(bytes, reading->limit) + 2 * count))
        return;
    struct reply reply = {.out = &reading->body, .framing = FRAMING_LINE};
    enum element_shape shape = item->type == ITEM_HASH         ? SHAPE_FLAT
                               : item->type == ITEM_SORTED_SET ? SHAPE_PAIR
                                                               : SHAPE_MEMBER;
    (item->type == ITEM_HASH ? reply_map : reply_array)(&reply, count);
    collection_seek(&collection, 0, &cursor);
    for (size_t i = 0; i < count && !reading->body.failed; i++) {
        if (reading->is_head) {
            reading->json_bytes += buffer_length(&reading->body);
            buffer_truncate(&reading->body, 0);
        }
        struct element element = collection_advance(&cursor, true);
        reply_element(&reply, item->type, &element, shape);
    }
    reading->json_bytes += buffer_length(&reading->body);
    reading->element_count = collection.count;
    reading->elements_sent = count;
}

/* Locked. An answer that is cut short gets a tag only for a condition, so that a glance at the start of a
 * huge value costs little. */
static bool read_item(struct http_connection *connection, const struct store_key *key,
                      struct reading *reading, struct refusal *refusal) {
    struct store_access *access = connection->site->executor.access;
    struct store_item item;
    if (!store_get_any(access, key, reading->peeks ? STORE_PEEK : STORE_READ, &item))
        return refuse_missing(refusal);
    if (item.type == ITEM_UNREADABLE) return refusal_for_memory(refusal);
    if (item.type != ITEM_STRING && !reading->takes_elements)
        return refusal_set(refusal, STATUS_CONFLICT,
                           "the key has a %s and no string; elements=1 gives it as JSON",
                           item_type_name(item.type));
    reading->type = item.type;
    reading->size = store_item_bytes(&item);
    reading->deadline_ms = item.metadata.deadline_ms;
    size_t most_hashed = reading->is_head ? size_min(reading->limit, HEAD_MOST_HASHED_BYTES) : reading->limit;
    reading->has_tag = reading->size <= most_hashed || conditions_need_tag(&connection->request.conditions);
    if ((reading->blob = hold_if_large(&item))) {
        reading->large_value = item.value;
        return true;
    }
    if (reading->has_tag) reading->tag = tag_of_item(access, &item);
    /* A 304 or a 412 needs no body. */
    if (!conditions_check(&connection->request.conditions, false, &reading->tag, refusal)) return true;
    if (item.type == ITEM_STRING) {
        buffer_append(&reading->body, item.value.data, size_min(reading->size, reading->limit));
    } else {
        describe_collection(access, &item, reading);
    }
    return true;
}

static void add_item_headers(struct http_connection *connection, const struct reading *reading) {
    if (reading->has_tag) response_add_header(connection, "ETag", reading->tag.text);
    if (reading->element_count) {
        response_add_header(connection, "Mayfly-Type", item_type_name(reading->type));
        response_add_number(connection, "Mayfly-Elements", reading->element_count);
        response_add_number(connection, "Mayfly-Elements-Sent", reading->elements_sent);
    }
    response_add_header(connection, "Content-Disposition", "attachment");
    response_add_number(connection, "Mayfly-Size", reading->size);
    if (reading->deadline_ms != STORE_NEVER)
        response_add_number(
            connection, "Mayfly-TTL-Ms",
            (uint64_t)(reading->deadline_ms - store_now_ms(connection->site->executor.access)));
}

static bool respond_with_item(struct http_connection *connection, struct reading *reading,
                              struct refusal *refusal) {
    const struct http_request *request = &connection->request;
    if (reading->blob && reading->has_tag) reading->tag = entity_tag_of_string(reading->large_value);
    bool is_wanted = conditions_check(&request->conditions, false, &reading->tag, refusal);
    if (!is_wanted && refusal->status != STATUS_NOT_MODIFIED) return false;
    struct bytes shown = {reading->large_value.data, size_min(reading->size, reading->limit)};
    /* The blob is not copied, but the answer keeps it alive if its item goes. */
    if (reading->blob && is_wanted && !reading->is_head && !http_connection_claim(connection, shown.length)) {
        respond_when_there_is_room(connection);
        return true;
    }
    add_item_headers(connection, reading);
    if (!is_wanted) {
        respond_without_body(connection, STATUS_NOT_MODIFIED);
    } else if (reading->blob) {
        respond_with_blob(connection, TYPE_VALUE, shown, reading->blob);
    } else if (reading->is_head && reading->type != ITEM_STRING && !reading->body.failed) {
        respond_to_head(connection, TYPE_JSON, reading->json_bytes);
    } else {
        respond_with(connection, reading->type == ITEM_STRING ? TYPE_VALUE : TYPE_JSON, &reading->body);
    }
    return true;
}

bool route_get_key(struct http_connection *connection, const struct url *url, struct refusal *refusal) {
    struct executor *executor = &connection->site->executor;
    struct store_key key;
    struct reading reading = {.peeks = connection->request.wants_no_body,
                              .is_head = connection->request.wants_no_body,
                              .limit = STORE_MAX_VALUE_BYTES,
                              .body.payer = &connection->payer};
    if (!read_key(executor->access, url, &key, refusal) ||
        !url_number(url, "peek", 0, 1, &reading.peeks, refusal) ||
        !url_number(url, "elements", 0, 1, &reading.takes_elements, refusal) ||
        !url_number(url, "limit", 0, STORE_MAX_VALUE_BYTES, &reading.limit, refusal))
        return false;
    reading.peeks |= connection->request.has_awaited_room; /* it was counted the first time */
    struct operation get = {.name = reading.peeks ? NULL : "get", .keys = &key, .key_count = 1};
    operation_begin(executor, &get);
    bool was_read = read_item(connection, &key, &reading, refusal);
    operation_end(executor, &get);
    bool is_answered = was_read && respond_with_item(connection, &reading, refusal);
    blob_release(reading.blob);
    buffer_free(&reading.body);
    return is_answered;
}

/* ---- The conditions of a write ---- */

/* The tag of a large string, worked out before the write locks its key, since hashing takes a while. Bytes in
 * a held blob never change, so the tag is still good if the key then has the very same bytes. */
struct early_tag {
    struct blob *blob; /* held; NULL if there is no such tag */
    struct bytes value;
    struct entity_tag tag;
};

static struct early_tag tag_early(struct http_connection *connection, const struct store_key *key) {
    struct executor *executor = &connection->site->executor;
    struct early_tag early = {0};
    struct store_item item;
    if (!conditions_need_tag(&connection->request.conditions)) return early;
    struct operation look = {.keys = key, .key_count = 1};
    operation_begin(executor, &look);
    if (store_find(executor->access, key, STORE_PEEK, &item) && (early.blob = hold_if_large(&item)))
        early.value = item.value;
    operation_end(executor, &look);
    if (early.blob) early.tag = entity_tag_of_string(early.value);
    return early;
}

/* Locked, in the same step as the write. Releases the early tag's blob. */
static bool may_write(struct http_connection *connection, const struct store_key *key,
                      struct early_tag *early, struct refusal *refusal) {
    const struct conditions *conditions = &connection->request.conditions;
    struct store_access *access = connection->site->executor.access;
    if (!conditions_are_given(conditions)) return true;
    bool needs_tag = conditions_need_tag(conditions);
    struct store_item item;
    bool found = (needs_tag ? store_get_any : store_find)(access, key, STORE_PEEK, &item);
    bool is_known = found && early->blob && item.value.data == early->value.data &&
                    item.value.length == early->value.length;
    blob_release(early->blob);
    if (found && item.type == ITEM_UNREADABLE) return refusal_for_memory(refusal);
    struct entity_tag tag = found && needs_tag && !is_known ? tag_of_item(access, &item) : early->tag;
    if (conditions_check(conditions, true, found ? &tag : NULL, refusal)) return true;
    /* An error that the request would get without its conditions comes first (RFC 9110, 13.2.1). */
    return !found && connection->request.method == METHOD_DELETE && refuse_missing(refusal);
}

/* ---- PUT and DELETE ---- */

/* What a PUT says of its item's life. */
struct lifetime {
    bool has_ttl;
    int64_t ttl_ms, grace_ms;
};

static bool read_lifetime(const struct executor *executor, const struct url *url, struct lifetime *lifetime,
                          struct refusal *refusal) {
    *lifetime = (struct lifetime){url_text(url, "ttl").data != NULL, 0, executor->options.default_grace_ms};
    if (!url_duration(url, "ttl", &lifetime->ttl_ms, refusal) ||
        !url_duration(url, "grace", &lifetime->grace_ms, refusal))
        return false;
    if (lifetime->grace_ms < 0 || lifetime->grace_ms > MAX_GRACE_MS)
        return refusal_set(refusal, STATUS_BAD_REQUEST, "grace is from 0 to %dd", MAX_GRACE_DAYS);
    return true;
}

/* With the key locked, so that the clock has been read. As in SET: no ttl is default_ttl, 0 is forever, and a
 * negative one removes the key. */
static struct store_metadata metadata_for(const struct executor *executor, struct lifetime lifetime) {
    int64_t now_ms = store_now_ms(executor->access);
    struct store_metadata metadata = ttl_default_metadata(&executor->options, now_ms);
    metadata.grace_ms = (uint32_t)lifetime.grace_ms;
    if (lifetime.has_ttl) metadata.deadline_ms = ttl_deadline_after(now_ms, lifetime.ttl_ms);
    return metadata;
}

struct wait_task {
    struct http_task task;
    struct write_wait *wait;
};

static void resume_wait(struct http_connection *connection) {
    struct executor *executor = &connection->site->executor;
    int64_t now_ms = executor_tick(executor), retry_at_ms = 0;
    enum session_status status =
        write_wait_poll(executor, CONTAINER_OF(connection->task, struct wait_task, task)->wait, &retry_at_ms);
    if (status == SESSION_IDLE) {
        routes_serve(connection);
    } else {
        http_connection_resume_after(connection, status == SESSION_BLOCKED ? retry_at_ms - now_ms : 0);
    }
}

static void end_wait(struct http_connection *connection) {
    struct wait_task *task = CONTAINER_OF(connection->task, struct wait_task, task);
    write_wait_end(task->wait);
    free(task);
}

/* If true, the request is served again after the wait. Its task is still there then, so no request waits
 * twice. */
static bool must_wait(struct http_connection *connection, const struct operation *operation) {
    struct executor *executor = &connection->site->executor;
    size_t bytes = connection->body.length;
    if (connection->task) return false;
    struct write_size size = {bytes, set_allows_length(&executor->options, bytes) ? bytes : 0};
    struct write_wait *wait = write_wait_begin(executor, operation, size, http_connection_wake, connection);
    struct wait_task *task = wait ? malloc(sizeof *task) : NULL;
    if (!task) {
        if (wait) write_wait_end(wait);
        return false;
    }
    *task = (struct wait_task){{resume_wait, end_wait}, wait};
    connection->task = &task->task;
    http_connection_resume_after(connection, 0);
    return true;
}

/* Locked. */
static bool store_value(struct executor *executor, const struct store_key *key, struct bytes value,
                        struct lifetime lifetime, struct refusal *refusal) {
    struct set_request request = {.value = value, .metadata = metadata_for(executor, lifetime)};
    struct set_result result = set_value(executor, key, &request);
    if (result.outcome == SET_STORED) return true;
    command_counter_fail(&executor->commands, bytes_of(result.outcome == SET_TOO_LONG ? "ERR" : "OOM"));
    if (result.outcome == SET_TOO_LONG)
        return refusal_for_value_size(refusal, executor->options.max_value_bytes);
    if (result.failure == STORE_FULL)
        return refusal_set(refusal, STATUS_INSUFFICIENT_STORAGE, "%s", service_why_full(executor->service));
    if (result.failure == STORE_TOO_LARGE)
        return refusal_set(refusal, STATUS_CONTENT_TOO_LARGE,
                           "the item is too large to ever fit in max_memory");
    return refusal_for_memory(refusal);
}

bool route_put_key(struct http_connection *connection, const struct url *url, struct refusal *refusal) {
    struct executor *executor = &connection->site->executor;
    struct store_key key;
    struct lifetime lifetime;
    if (!read_key(executor->access, url, &key, refusal) || !read_lifetime(executor, url, &lifetime, refusal))
        return false;
    struct operation put = {.name = "set", .keys = &key, .key_count = 1, .changes_keys = true};
    if (must_wait(connection, &put)) return true;
    struct body *body = &connection->body;
    /* The store takes a blob as it is, and so copies nothing under its lock. */
    if (body->length >= BLOB_WORTH_HOLDING_BYTES) body_move_to_blob(body, executor->access, body->length);
    put.blob = body->blob;
    struct early_tag early = tag_early(connection, &key);
    operation_begin(executor, &put);
    bool is_stored = may_write(connection, &key, &early, refusal) &&
                     store_value(executor, &key, body_contents(body), lifetime, refusal);
    operation_end(executor, &put);
    if (!is_stored) return false;
    if (lifetime.ttl_ms >= 0) {
        struct entity_tag tag = entity_tag_of_string(body_contents(body));
        response_add_header(connection, "ETag", tag.text);
    }
    respond_without_body(connection, STATUS_NO_CONTENT);
    return true;
}

bool route_delete_key(struct http_connection *connection, const struct url *url, struct refusal *refusal) {
    struct executor *executor = &connection->site->executor;
    struct store_key key;
    if (!read_key(executor->access, url, &key, refusal)) return false;
    struct operation removal = {.name = "del", .keys = &key, .key_count = 1, .changes_keys = true};
    if (must_wait(connection, &removal)) return true;
    struct early_tag early = tag_early(connection, &key);
    operation_begin(executor, &removal);
    bool is_removed = may_write(connection, &key, &early, refusal) &&
                      (store_delete(executor->access, &key) || refuse_missing(refusal));
    operation_end(executor, &removal);
    if (!is_removed) return false;
    respond_without_body(connection, STATUS_NO_CONTENT);
    return true;
}
