/* The handlers of the commands on connections and the server, by the file that has them. */
#pragma once

#include "command/call.h"

/* pubsub.c */
command_handler command_events, command_subscribe, command_psubscribe, command_unsubscribe,
    command_punsubscribe, command_publish, command_pubsub_channels, command_pubsub_numsub,
    command_pubsub_numpat;

/* tracking.c */
command_handler command_client_tracking, command_client_caching, command_client_getredir,
    command_client_trackinginfo;

/* scripts.c */
command_handler command_eval, command_evalsha, command_script_load, command_script_exists,
    command_script_show, command_script_flush, command_script_kill;

/* connection.c */
command_handler command_ping, command_echo, command_quit, command_select, command_reset, command_readonly,
    command_readwrite, command_auth, command_hello;

/* client.c */
command_handler command_client_id, command_client_setname, command_client_getname, command_client_setinfo,
    command_client_info, command_client_list, command_client_kill, command_client_reply,
    command_client_no_evict, command_client_no_touch, command_client_capa, command_client_maint_notifications;
bool command_check_client_label(const struct call *call, enum client_label label, struct bytes text);
bool command_set_client_label(const struct call *call, enum client_label label, struct bytes text);

/* persistence.c */
command_handler command_save, command_load, command_bgsave, command_lastsave;

/* info.c */
command_handler command_stats, command_info, command_memory_stats, command_module_list, command_time;

/* shutdown.c */
command_handler command_shutdown;

/* config.c */
command_handler command_config_get, command_config_set, command_config_resetstat;

enum { COMMAND_LONGEST_PATTERN = 128 };

/* Lowers the case of a glob for the names of settings or commands. One that is too long matches no name. */
struct bytes command_fold_pattern(char folded[COMMAND_LONGEST_PATTERN], struct bytes pattern);

/* insight.c */
command_handler command_forecast, command_top, command_slowlog_get, command_slowlog_len,
    command_slowlog_reset;

/* introspection.c */
command_handler command_command_info, command_command_count, command_command_docs, command_command_list,
    command_command_getkeys, command_command_getkeysandflags, command_help;
