/* The settings of a running daemon. CONFIG GET reads them; CONFIG SET and a reload change them, and each
 * change is passed on to the store, the service and persistence. */
#pragma once

#include "config/settings.h"
#include "service/service.h"

struct live_settings {
    struct settings_port port;
    struct service *service;
    pthread_mutex_t mutex; /* guards `current`; taken after the store's locks */
    struct settings current;
};

/* Copies the settings and configures the service with them. The service must outlive `live`. */
void live_settings_init(struct live_settings *live, struct service *service, const struct settings *settings);
void live_settings_destroy(struct live_settings *live);

/* Takes over each freshly loaded setting that can change without a restart, and warns of the others that
 * differ. On failure nothing changes. */
bool live_settings_reload(struct live_settings *live, const struct settings *loaded, struct failure *failure);

struct store_limits live_settings_store_limits(const struct settings *settings);
