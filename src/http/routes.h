/* From an admitted request to the function that serves it. */
#pragma once

#include "http/response.h"
#include "http/url.h"

void routes_serve(struct http_connection *connection);

/* A handler answers the request, or leaves a task on the connection that will answer. If it returns false,
 * the refusal is sent as the answer. The executor has just ticked. */
typedef bool route_handler(struct http_connection *connection, const struct url *url,
                           struct refusal *refusal);

route_handler route_get_key, route_put_key, route_delete_key;                       /* keys.c */
route_handler route_items;                                                          /* items.c */
route_handler route_events;                                                         /* stream.c */
route_handler route_stats, route_history, route_metrics, route_forecast, route_top; /* reports.c */
