#include "command/table.h"

#include "command/rows.h"

const struct command_group command_groups[] = {
    {"Values", value_commands},
    {"Counters", counter_commands},
    {"Hashes", hash_commands},
    {"Sets", set_commands},
    {"Sorted sets", sorted_set_commands},
    {"Lists", list_commands},
    {"Keys", key_commands},
    {"Expiry", expiry_commands},
    {"Leases", lease_commands},
    {"Events", event_commands},
    {"Transactions", transaction_commands},
    {"Scripts", script_commands},
    {"Connection", connection_commands},
    {"Persistence", persistence_commands},
    {"Server", server_commands},
    {0},
};
