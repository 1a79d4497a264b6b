#include "pubsub/subscriber.h"

#include <stdlib.h>

struct subscriber *subscriber_of(struct client *client, struct queue_budget *budget) {
    struct subscriber *present = client->subscriber;
    struct subscriber *subscriber = present ? NULL : malloc(sizeof *subscriber);
    if (!subscriber) return present;
    *subscriber = (struct subscriber){
        .queue = {.budget = budget, .client = client, .has_mail = &client->has_mail}, .references = 1};
    memberships_init(&subscriber->memberships);
    if (atomic_compare_exchange_strong(&client->subscriber, &present, subscriber)) return subscriber;
    free(subscriber);
    return present;
}

void subscriber_release(struct subscriber *subscriber) {
    if (subscriber && --subscriber->references == 0) free(subscriber);
}
