/* Tells claims and observers of changes. */
#include "store/internal.h"

void changes_tell(struct store_access *access, const struct store_change *change, uint64_t hash) {
    LIST_EACH(link, &access->store->observers) {
        struct store_observer *observer = CONTAINER_OF(link, struct store_observer, link);
        observer->changed(observer, change);
        access->owes_step_end = true;
    }
    claims_hear(access, change, hash);
}

OUT_OF_LINE void changes_tell_of_record(struct store_access *access, struct store_change change,
                                        const uint8_t *at, uint64_t hash) {
    struct store_item item;
    record_view(at, &item);
    change.item = &item;
    change.database = item.database;
    changes_tell(access, &change, hash);
}

OUT_OF_LINE void changes_end_step(struct store_access *access) {
    access->owes_step_end = false;
    LIST_EACH(link, &access->store->observers) {
        struct store_observer *observer = CONTAINER_OF(link, struct store_observer, link);
        if (observer->step_ended) observer->step_ended(observer);
    }
    leases_settle(access);
}

void store_observe(struct store_access *access, struct store_observer *observer) {
    store_lock_all(access);
    list_append(&access->store->observers, &observer->link);
    access->store->listeners++;
    store_unlock(access);
}

void store_unobserve(struct store_access *access, struct store_observer *observer) {
    store_lock_all(access);
    list_remove(&observer->link);
    access->store->listeners--;
    store_unlock(access);
}
