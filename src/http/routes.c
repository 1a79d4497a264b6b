#include "http/routes.h"

#include "http/page.h"
#include "http/text.h"

#define PARAMETERS(...) ((const char *const[URL_MAX_PARAMETERS + 1]){__VA_ARGS__})

struct route {
    enum method method;
    const char *path;
    route_handler *serve;
    const char *const *parameters; /* NULL: any are passed over */
};

static route_handler route_alive, route_health, route_page;

static const struct route routes[] = {
    {METHOD_GET, "/healthz", route_health, NULL},
    {METHOD_GET, "/livez", route_alive, NULL},
    {METHOD_GET, "/metrics", route_metrics, NULL},
    {METHOD_GET, "/api/stats", route_stats, NULL},
    {METHOD_GET, "/api/history", route_history, NULL},
    {METHOD_GET, "/api/forecast", route_forecast, NULL},
    {METHOD_GET, "/api/top", route_top, PARAMETERS("limit")},
    {METHOD_GET, "/api/items", route_items, PARAMETERS("db", "search", "match", "order", "cursor", "limit")},
    {METHOD_GET, "/api/events", route_events, PARAMETERS("db", "search", "match", "types", "rate")},
    {METHOD_GET, "/keys", route_get_key, PARAMETERS("key", "db", "peek", "limit", "elements")},
    {METHOD_PUT, "/keys", route_put_key, PARAMETERS("key", "db", "ttl", "grace")},
    {METHOD_DELETE, "/keys", route_delete_key, PARAMETERS("key", "db")},
    {METHOD_GET, "/", route_page, NULL},
};

static bool route_alive(struct http_connection *connection, const struct url *url, struct refusal *refusal) {
    (void)url, (void)refusal;
    struct buffer body = {0};
    buffer_append_text(&body, "ok\n");
    respond_with(connection, TYPE_TEXT, &body);
    return true;
}

static bool route_health(struct http_connection *connection, const struct url *url, struct refusal *refusal) {
    if (connection->site->is_loading)
        return refusal_set(refusal, STATUS_UNAVAILABLE, "loading the saved data");
    return route_alive(connection, url, refusal);
}

static bool refuse_path(struct bytes path, struct refusal *refusal) {
    return refusal_set(
        refusal, STATUS_NOT_FOUND,
        "there is nothing at %.*s. The routes are /, /keys/{key}, /metrics, /healthz, /livez, /api/stats, "
        "/api/history, /api/forecast, /api/top, /api/items and /api/events",
        QUOTED(path));
}

/* "/" is the page itself. NULL if there is no such file. */
static const struct page_file *page_find(struct bytes path) {
    if (path.length == 0 || text_is(path, "/")) path = bytes_of("/index.html");
    for (const struct page_file *file = page_files; file->path; file++)
        if (text_is(path, file->path)) return file;
    return NULL;
}

static const char *page_content_type(const struct page_file *file) {
    const char *ending = strrchr(file->path, '.');
    if (strcmp(ending, ".html") == 0) return "text/html; charset=utf-8";
    if (strcmp(ending, ".css") == 0) return "text/css; charset=utf-8";
    return strcmp(ending, ".svg") == 0 ? "image/svg+xml" : "text/javascript; charset=utf-8";
}

static bool route_page(struct http_connection *connection, const struct url *url, struct refusal *refusal) {
    const struct page_file *file = page_find(url->path);
    if (!file) return refuse_path(url->path, refusal);
    struct buffer body = {0};
    buffer_append(&body, file->contents, file->size);
    respond_with(connection, page_content_type(file), &body);
    return true;
}

/* The path under which a target stands in the table. */
static struct bytes table_path(struct bytes target) {
    struct bytes path = head_path(target);
    if (bytes_start_with(path, bytes_of("/keys/"))) return bytes_of("/keys");
    return page_find(path) ? bytes_of("/") : path;
}

static const struct route *find_route(struct http_connection *connection, struct bytes path,
                                      struct refusal *refusal) {
    bool is_known = false;
    for (const struct route *route = routes; route < routes + COUNT_OF(routes); route++) {
        if (!text_is(path, route->path)) continue;
        if (route->method == connection->request.method) return route;
        is_known = true;
    }
    if (is_known) {
        response_add_header(connection, "Allow", "GET, HEAD");
        refusal_set(refusal, STATUS_METHOD_NOT_ALLOWED, "only /keys/{key} takes PUT and DELETE");
    } else {
        refuse_path(path, refusal);
    }
    return NULL;
}

void routes_serve(struct http_connection *connection) {
    struct bytes target = buffer_contents(&connection->request.target);
    struct refusal refusal;
    struct url url = {0};
    executor_tick(&connection->site->executor);
    const struct route *route = find_route(connection, table_path(target), &refusal);
    if (!route || !url_parse(&url, target, route->parameters, &refusal) ||
        !route->serve(connection, &url, &refusal))
        respond_with_refusal(connection, &refusal);
    url_free(&url);
}
