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

/* A hash is an object, a sorted set an array of [member, score], and the others arrays. It takes the first
 * elements that have at most `most_bytes` together. */
static void describe_collection(struct http_connection *connection, const struct store_item *item,
                                size_t most_bytes, struct buffer *json) {
    struct collection collection;
    struct collection_cursor cursor;
    store_open_item(connection->site->executor.access, item, &collection);
    collection_seek(&collection, 0, &cursor);
    size_t count = 0, bytes = 0;
    while (count < collection.count &&
           (bytes += cell_at(item->type, collection_next_cell(&cursor)).length) <= most_bytes)
        count++;
    struct reply reply = {.out = json, .framing = FRAMING_LINE};
    (item->type == ITEM_HASH ? reply_map : reply_array)(&reply, count);
    reply_elements(&reply, &collection, (struct ranks){0, count}, true,
                   item->type == ITEM_HASH         ? SHAPE_FLAT
                   : item->type == ITEM_SORTED_SET ? SHAPE_PAIR
                                                   : SHAPE_MEMBER);
    response_add_header(connection, "Mayfly-Type", item_type_name(item->type));
    response_add_number(connection, "Mayfly-Elements", collection.count);
    response_add_number(connection, "Mayfly-Elements-Sent", count);
}

bool route_get_key(struct http_connection *connection, const struct url *url, struct refusal *refusal) {
    struct executor *executor = &connection->site->executor;
    struct store_key key;
    uint64_t peeks = connection->request.wants_no_body;
    uint64_t limit = STORE_MAX_VALUE_BYTES;
    uint64_t takes_elements = 0;
    if (!read_key(executor->access, url, &key, refusal) || !url_number(url, "peek", 0, 1, &peeks, refusal) ||
        !url_number(url, "elements", 0, 1, &takes_elements, refusal) ||
        !url_number(url, "limit", 0, STORE_MAX_VALUE_BYTES, &limit, refusal))
        return false;
    struct store_item item;
    struct buffer value = {0};
    struct operation get = {.name = peeks ? NULL : "get", .keys = &key, .key_count = 1};
    operation_begin(executor, &get);
    bool found = store_get_any(executor->access, &key, peeks ? STORE_PEEK : STORE_READ, &item);
    bool is_unreadable = found && item.type == ITEM_UNREADABLE;
    found &= !is_unreadable;
    size_t size = found ? store_item_bytes(&item) : 0;
    struct bytes shown =
        found ? (struct bytes){item.value.data, size_min(item.value.length, limit)} : bytes_of("");
    struct blob *blob = shown.length >= BLOB_WORTH_HOLDING_BYTES ? item.blob : NULL;
    if (blob) {
        blob_hold(blob);
    } else if (found && item.type == ITEM_STRING) {
        buffer_append_bytes(&value, shown);
    } else if (found && takes_elements) {
        describe_collection(connection, &item, limit, &value);
    }
    operation_end(executor, &get);
    if (!found) return is_unreadable ? refusal_for_memory(refusal) : refuse_missing(refusal);
    if (item.type != ITEM_STRING && !takes_elements)
        return refusal_set(refusal, STATUS_CONFLICT,
                           "the key has a %s and no string; elements=1 gives it as JSON",
                           item_type_name(item.type));
    response_add_header(connection, "Content-Disposition", "attachment");
    response_add_number(connection, "Mayfly-Size", size);
    if (item.metadata.deadline_ms != STORE_NEVER)
        response_add_number(connection, "Mayfly-TTL-Ms",
                            (uint64_t)(item.metadata.deadline_ms - store_now_ms(executor->access)));
    if (blob) {
        respond_with_blob(connection, TYPE_VALUE, shown, blob);
    } else {
        respond_with(connection, item.type == ITEM_STRING ? TYPE_VALUE : TYPE_JSON, &value);
    }
    return true;
}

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

static void step_wait(struct http_connection *connection) {
    struct executor *executor = &connection->site->executor;
    int64_t now_ms = executor_tick(executor), retry_at_ms = 0;
    enum session_status status =
        write_wait_poll(executor, CONTAINER_OF(connection->task, struct wait_task, task)->wait, &retry_at_ms);
    if (status == SESSION_IDLE) {
        routes_serve(connection);
    } else {
        http_connection_step_after(connection, status == SESSION_BLOCKED ? retry_at_ms - now_ms : 0);
    }
}

static void end_wait(struct http_connection *connection) {
    struct wait_task *task = CONTAINER_OF(connection->task, struct wait_task, task);
    write_wait_end(task->wait);
    free(task);
}

/* If true, the request is served again after the wait. It then finds the task, and does not wait twice. */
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
    *task = (struct wait_task){{step_wait, end_wait}, wait};
    connection->task = &task->task;
    http_connection_step_after(connection, 0);
    return true;
}

static bool check_stored(struct service *service, enum store_result result, struct refusal *refusal) {
    if (result == STORE_FULL)
        return refusal_set(refusal, STATUS_INSUFFICIENT_STORAGE, "%s", service_why_full(service));
    if (result == STORE_TOO_LARGE)
        return refusal_set(refusal, STATUS_CONTENT_TOO_LARGE,
                           "the item is too large to ever fit in max_memory");
    return result == STORE_OK || refusal_for_memory(refusal);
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
    /* So that the store takes it, and copies nothing under its lock. */
    if (body->length >= BLOB_WORTH_HOLDING_BYTES) body_move_to_blob(body, executor->access, body->length);
    put.blob = body->blob;
    operation_begin(executor, &put);
    struct set_request request = {.value = body_contents(body), .metadata = metadata_for(executor, lifetime)};
    struct set_result result = set_value(executor, &key, &request);
    if (result.outcome != SET_STORED)
        command_counter_fail(&executor->commands, bytes_of(result.outcome == SET_TOO_LONG ? "ERR" : "OOM"));
    operation_end(executor, &put);
    if (result.outcome == SET_TOO_LONG)
        return refusal_for_value_size(refusal, executor->options.max_value_bytes);
    if (!check_stored(executor->service, result.failure, refusal)) return false;
    respond_without_body(connection, STATUS_NO_CONTENT);
    return true;
}

bool route_delete_key(struct http_connection *connection, const struct url *url, struct refusal *refusal) {
    struct executor *executor = &connection->site->executor;
    struct store_key key;
    if (!read_key(executor->access, url, &key, refusal)) return false;
    struct operation removal = {.name = "del", .keys = &key, .key_count = 1, .changes_keys = true};
    if (must_wait(connection, &removal)) return true;
    operation_begin(executor, &removal);
    bool found = store_delete(executor->access, &key);
    operation_end(executor, &removal);
    if (!found) return refuse_missing(refusal);
    respond_without_body(connection, STATUS_NO_CONTENT);
    return true;
}
