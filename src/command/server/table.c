/* The table's rows for the commands on connections and the server. */
#include "command/rows.h"
#include "command/server/handlers.h"
#include "command/transaction.h"
#include "command/types/handlers.h"

/* clang-format off */

enum {
    ANY_TIME = COMMAND_BEFORE_AUTH | COMMAND_NOT_QUEUED | COMMAND_WHILE_SUBSCRIBED | COMMAND_WHILE_STREAMING,
    LOGIN = COMMAND_BEFORE_AUTH | COMMAND_SECRET | COMMAND_NOT_IN_MULTI,
    CHANNELS = COMMAND_PUSHES | COMMAND_WHILE_SUBSCRIBED | COMMAND_NOT_IN_MULTI,
    EVAL = COMMAND_SCRIPTING | COMMAND_COUNTED_KEYS | COMMAND_NOT_IN_SCRIPT,
    CLIENT = COMMAND_KEEPS_CACHING,
};

static const struct command pubsub_subcommands[] = {
    {"pubsub|channels", command_pubsub_channels, -2, READ, NO_KEYS, "[pattern]",
     "The channels that have a subscriber, and match the glob.", "PUBSUB CHANNELS news:*", NULL},
    {"pubsub|numsub", command_pubsub_numsub, -2, READ, NO_KEYS, "[channel ...]",
     "Each channel and the number of its subscribers, patterns aside.", "PUBSUB NUMSUB news", NULL},
    {"pubsub|numpat", command_pubsub_numpat, 2, READ, NO_KEYS, "",
     "How many different patterns are listened on.", "PUBSUB NUMPAT", NULL},
    {0},
};

const struct command event_commands[] = {
    {"events", command_events, -1, COMMAND_NOT_IN_MULTI, NO_KEYS,
     "[TYPES set,del,evict,expire,clear] [MATCH pattern] [VALUES]",
     "Turns the connection into a stream of changes, until RESET or QUIT.",
     "EVENTS TYPES evict,expire MATCH user:*", NULL},
    {"subscribe", command_subscribe, -2, CHANNELS, NO_KEYS, "channel [channel ...]",
     "Listens on channels, which may be Redis's keyspace or keyevent channels.", "SUBSCRIBE __keyevent@0__:expired", NULL},
    {"psubscribe", command_psubscribe, -2, CHANNELS, NO_KEYS, "pattern [pattern ...]",
     "Listens on the channels that match a glob.", "PSUBSCRIBE __keyspace@0__:user:*", NULL},
    {"unsubscribe", command_unsubscribe, -1, CHANNELS, NO_KEYS, "[channel ...]",
     "Stops listening on these channels, or on all.", "UNSUBSCRIBE", NULL},
    {"punsubscribe", command_punsubscribe, -1, CHANNELS, NO_KEYS, "[pattern ...]",
     "Stops listening on these patterns, or on all.", "PUNSUBSCRIBE", NULL},
    {"publish", command_publish, 3, ACT, NO_KEYS, "channel message",
     "Sends a message to a channel's subscribers, and gives their number.", "PUBLISH news hello", NULL},
    {"pubsub", NULL, -2, 0, NO_KEYS, "CHANNELS|NUMSUB|NUMPAT ...",
     "Tells who listens.", "PUBSUB CHANNELS", pubsub_subcommands},
    {0},
};

const struct command transaction_commands[] = {
    {"multi", command_multi, 1, READ | COMMAND_NOT_QUEUED, NO_KEYS, "",
     "Queues the commands that follow, until EXEC or DISCARD.", "MULTI", NULL},
    {"exec", command_exec, 1, SLOW_WRITE | COMMAND_NOT_QUEUED, NO_KEYS, "",
     "Runs the queue in one step and gives the replies, or null if a watched key has changed.", "EXEC", NULL},
    {"discard", command_discard, 1, READ | COMMAND_NOT_QUEUED, NO_KEYS, "",
     "Drops the queue and the watches.", "DISCARD", NULL},
    {"watch", command_watch, -2, READ | COMMAND_NOT_QUEUED, ALL_KEYS, "key [key ...]",
     "Makes the next EXEC fail if one of these keys changes or expires first.", "WATCH stock", NULL},
    {"unwatch", command_unwatch, 1, READ | COMMAND_NOT_IN_SCRIPT, NO_KEYS, "",
     "Drops the watches.", "UNWATCH", NULL},
    {0},
};

static const struct command script_subcommands[] = {
    {"script|load", command_script_load, 3, COMMAND_SCRIPTING | COMMAND_ACTS, NO_KEYS, "script",
     "Keeps a script until SCRIPT FLUSH, and gives its SHA-1.", "SCRIPT LOAD \"return 1\"", NULL},
    {"script|exists", command_script_exists, -3, COMMAND_SCRIPTING, NO_KEYS, "sha1 [sha1 ...]",
     "For each script, 1 if it is kept, else 0.", "SCRIPT EXISTS e0e1f9fabfc9d4800c877a703b823ac0578ff8db", NULL},
    {"script|show", command_script_show, 3, COMMAND_SCRIPTING, NO_KEYS, "sha1",
     "The text of a script.", "SCRIPT SHOW e0e1f9fabfc9d4800c877a703b823ac0578ff8db", NULL},
    {"script|flush", command_script_flush, -2, COMMAND_SCRIPTING | COMMAND_ACTS, NO_KEYS, "[ASYNC|SYNC]",
     "Forgets all scripts.", "SCRIPT FLUSH", NULL},
    {"script|kill", command_script_kill, 2, ACT, NO_KEYS, "",
     "Ends the running script, unless it has written.", "SCRIPT KILL", NULL},
    {0},
};

const struct command script_commands[] = {
    {"eval", command_eval, -3, EVAL | COMMAND_WRITES, SCRIPT_KEYS, "script numkeys [key ...] [argument ...]",
     "Runs a Lua script in one step, and gives what it returns.",
     "EVAL \"return redis.call('INCRBY', KEYS[1], ARGV[1])\" 1 visits 5", NULL},
    {"evalsha", command_evalsha, -3, EVAL | COMMAND_WRITES, SCRIPT_KEYS, "sha1 numkeys [key ...] [argument ...]",
     "Like EVAL, for a script that is kept; else the error is NOSCRIPT.",
     "EVALSHA e0e1f9fabfc9d4800c877a703b823ac0578ff8db 0", NULL},
    {"eval_ro", command_eval, -3, EVAL, SCRIPT_KEYS, "script numkeys [key ...] [argument ...]",
     "Like EVAL, but the script may not write.", "EVAL_RO \"return redis.call('GET', KEYS[1])\" 1 visits", NULL},
    {"evalsha_ro", command_evalsha, -3, EVAL, SCRIPT_KEYS, "sha1 numkeys [key ...] [argument ...]",
     "Like EVALSHA, but the script may not write.", "EVALSHA_RO e0e1f9fabfc9d4800c877a703b823ac0578ff8db 0", NULL},
    {"script", NULL, -2, COMMAND_NOT_IN_SCRIPT, NO_KEYS, "LOAD|EXISTS|SHOW|FLUSH|KILL ...",
     "Keeps, forgets and stops scripts.", "SCRIPT FLUSH", script_subcommands},
    {0},
};

static const struct command client_subcommands[] = {
    {"client|id", command_client_id, 2, CLIENT | READ, NO_KEYS, "",
     "This connection's number.", "CLIENT ID", NULL},
    {"client|setname", command_client_setname, 3, CLIENT | READ, NO_KEYS, "name",
     "Names this connection.", "CLIENT SETNAME web-1", NULL},
    {"client|getname", command_client_getname, 2, CLIENT | READ, NO_KEYS, "",
     "This connection's name, or null.", "CLIENT GETNAME", NULL},
    {"client|setinfo", command_client_setinfo, 4, CLIENT | READ, NO_KEYS, "LIB-NAME|LIB-VER value",
     "Says which client library this is.", "CLIENT SETINFO LIB-NAME redis-py", NULL},
    {"client|reply", command_client_reply, 3, CLIENT | READ | COMMAND_NOT_IN_MULTI, NO_KEYS, "ON|OFF|SKIP",
     "Stops replies, errors too, until ON; or for the next command only.", "CLIENT REPLY ON", NULL},
    {"client|info", command_client_info, 2, CLIENT, NO_KEYS, "",
     "Describes this connection.", "CLIENT INFO", NULL},
    {"client|list", command_client_list, -2, CLIENT, NO_KEYS, "[TYPE normal|pubsub] [ID id ...]",
     "Describes the connections, one a line.", "CLIENT LIST", NULL},
    {"client|kill", command_client_kill, -3, CLIENT | SLOW_ACT, NO_KEYS,
     "[ID id] [ADDR address] [LADDR address] [TYPE normal|pubsub] [SKIPME yes|no]",
     "Closes the connections that match, and gives the count.", "CLIENT KILL ID 7", NULL},
    {"client|no-evict", command_client_no_evict, 3, CLIENT | READ, NO_KEYS, "ON|OFF",
     "Makes this connection the last to be closed when clients pass max_client_buffers.", "CLIENT NO-EVICT ON", NULL},
    {"client|no-touch", command_client_no_touch, 3, CLIENT | READ, NO_KEYS, "ON|OFF",
     "Stops this connection's reads, but for TOUCH, from protecting keys against eviction.", "CLIENT NO-TOUCH ON", NULL},
    {"client|capa", command_client_capa, -3, CLIENT | READ, NO_KEYS, "capability [capability ...]",
     "Says what the client can handle. mayfly needs none of it.", "CLIENT CAPA redirect", NULL},
    {"client|maint_notifications", command_client_maint_notifications, -3, CLIENT | READ, NO_KEYS,
     "ON|OFF [option value ...]",
     "Asks to be told when a hosted server is about to move. mayfly never is.", "CLIENT MAINT_NOTIFICATIONS ON", NULL},
    {"client|tracking", command_client_tracking, -3, CLIENT, NO_KEYS,
     "ON|OFF [REDIRECT id] [BCAST] [PREFIX prefix ...] [OPTIN|OPTOUT] [NOLOOP]",
     "Asks to be told when keys change that this connection has read, or that have a prefix.",
     "CLIENT TRACKING ON OPTIN", NULL},
    {"client|caching", command_client_caching, 3, CLIENT | READ, NO_KEYS, "YES|NO",
     "Whether the next command or transaction is tracked, under OPTIN or OPTOUT.", "CLIENT CACHING YES", NULL},
    {"client|getredir", command_client_getredir, 2, CLIENT | READ, NO_KEYS, "",
     "The connection that gets this one's invalidations: 0 for itself, -1 with tracking off.",
     "CLIENT GETREDIR", NULL},
    {"client|trackinginfo", command_client_trackinginfo, 2, CLIENT | READ, NO_KEYS, "",
     "This connection's tracking: flags, redirect and prefixes.", "CLIENT TRACKINGINFO", NULL},
    {0},
};

const struct command connection_commands[] = {
    {"ping", command_ping, -1, READ | COMMAND_WHILE_SUBSCRIBED | COMMAND_WHILE_STREAMING, NO_KEYS, "[message]",
     "Answers PONG, or the message.", "PING", NULL},
    {"echo", command_echo, 2, READ, NO_KEYS, "message",
     "Answers the message.", "ECHO hello", NULL},
    {"auth", command_auth, -2, LOGIN, NO_KEYS, "[default] password",
     "Gives the password.", "AUTH default secret", NULL},
    {"hello", command_hello, -1, LOGIN, NO_KEYS, "[2|3 [AUTH default password] [SETNAME name]]",
     "Picks the version of RESP, and describes the server.", "HELLO 3", NULL},
    {"select", command_select, 2, READ, NO_KEYS, "database",
     "Switches to one of the databases 0 to 15.", "SELECT 1", NULL},
    {"readonly", command_readonly, 1, READ, NO_KEYS, "",
     "Says that reads from a replica will do. As on any primary, writes still work.", "READONLY", NULL},
    {"readwrite", command_readwrite, 1, READ, NO_KEYS, "",
     "Takes READONLY back.", "READWRITE", NULL},
    {"client", NULL, -2, COMMAND_NOT_IN_SCRIPT, NO_KEYS, "subcommand ...",
     "Names, lists and closes connections.", "CLIENT LIST", client_subcommands},
    {"reset", command_reset, 1, ANY_TIME, NO_KEYS, "",
     "Makes the connection as it was when it was new.", "RESET", NULL},
    {"quit", command_quit, -1, ANY_TIME, NO_KEYS, "",
     "Closes the connection.", "QUIT", NULL},
    {0},
};

const struct command persistence_commands[] = {
    {"save", command_save, 1, SLOW_ACT | COMMAND_NOT_IN_MULTI, NO_KEYS, "",
     "Writes a snapshot, and answers when it is on disk. Other clients are served meanwhile.", "SAVE", NULL},
    {"bgsave", command_bgsave, -1, SLOW_ACT | COMMAND_NOT_IN_SCRIPT, NO_KEYS, "[SCHEDULE]",
     "Starts a snapshot, and answers at once.", "BGSAVE", NULL},
    {"lastsave", command_lastsave, 1, READ, NO_KEYS, "",
     "The Unix time of the snapshot on disk, or 0.", "LASTSAVE", NULL},
    {"load", command_load, 1, SLOW_WRITE | COMMAND_NOT_IN_MULTI, NO_KEYS, "",
     "Replaces the contents with what is on disk. Nothing changes if the files are bad.", "LOAD", NULL},
    {0},
};

static const struct command config_subcommands[] = {
    {"config|get", command_config_get, -3, 0, NO_KEYS, "pattern [pattern ...]",
     "The settings whose names match a glob.", "CONFIG GET max_*", NULL},
    {"config|set", command_config_set, -4, SLOW_ACT | COMMAND_SECRET, NO_KEYS, "name value [name value ...]",
     "Changes live settings, all or none. The file is not changed.", "CONFIG SET max_memory 2gb", NULL},
    {"config|resetstat", command_config_resetstat, 2, SLOW_ACT, NO_KEYS, "",
     "Sets the counters of hits, misses, commands and the like to 0.", "CONFIG RESETSTAT", NULL},
    {0},
};

static const struct command memory_subcommands[] = {
    {"memory|usage", command_memory_usage, -3, READ, {2, 2, 1}, "key [SAMPLES count]",
     "The bytes that an item takes, or null.", "MEMORY USAGE greeting", NULL},
    {"memory|stats", command_memory_stats, 2, 0, NO_KEYS, "",
     "What the memory is used for, under Redis's names.", "MEMORY STATS", NULL},
    {0},
};

static const struct command module_subcommands[] = {
    {"module|list", command_module_list, 2, READ, NO_KEYS, "",
     "An empty list, since mayfly has no modules.", "MODULE LIST", NULL},
    {0},
};

static const struct command slowlog_subcommands[] = {
    {"slowlog|get", command_slowlog_get, -2, 0, NO_KEYS, "[count]",
     "The latest slow commands: id, Unix time, microseconds, words, address and name.", "SLOWLOG GET 5", NULL},
    {"slowlog|len", command_slowlog_len, 2, READ, NO_KEYS, "",
     "How many slow commands are kept.", "SLOWLOG LEN", NULL},
    {"slowlog|reset", command_slowlog_reset, 2, SLOW_ACT, NO_KEYS, "",
     "Forgets the slow commands.", "SLOWLOG RESET", NULL},
    {0},
};

static const struct command top_subcommands[] = {
    {"top|prefixes", command_top, -2, 0, NO_KEYS, "[count]",
     "Estimates items, bytes, hits, misses and evictions for each key prefix.", "TOP PREFIXES", NULL},
    {"top|keys", command_top, -2, 0, NO_KEYS, "[count]",
     "Estimates the hottest keys of the last minute, and the largest.", "TOP KEYS 5", NULL},
    {0},
};

static const struct command command_subcommands[] = {
    {"command|count", command_command_count, 2, READ, NO_KEYS, "",
     "How many commands there are.", "COMMAND COUNT", NULL},
    {"command|info", command_command_info, -2, 0, NO_KEYS, "[name ...]",
     "The arity, flags and key positions of these commands, or of all.", "COMMAND INFO get", NULL},
    {"command|docs", command_command_docs, -2, 0, NO_KEYS, "[name ...]",
     "The summary, arguments and an example of these commands, or of all.", "COMMAND DOCS get", NULL},
    {"command|list", command_command_list, -2, 0, NO_KEYS, "[FILTERBY MODULE name|ACLCAT category|PATTERN pattern]",
     "The names of the commands and subcommands.", "COMMAND LIST FILTERBY PATTERN h*", NULL},
    {"command|getkeys", command_command_getkeys, -3, READ, NO_KEYS, "command [argument ...]",
     "The keys that this request names.", "COMMAND GETKEYS MSET a 1 b 2", NULL},
    {"command|getkeysandflags", command_command_getkeysandflags, -3, READ, NO_KEYS, "command [argument ...]",
     "The keys that this request names, and whether it may change them.", "COMMAND GETKEYSANDFLAGS GET a", NULL},
    {0},
};

const struct command server_commands[] = {
    {"stats", command_stats, 1, 0, NO_KEYS, "",
     "The cache's figures as one map.", "STATS", NULL},
    {"info", command_info, -1, 0, NO_KEYS, "[section ...]",
     "The cache's figures under Redis's names.", "INFO memory", NULL},
    {"forecast", command_forecast, 1, 0, NO_KEYS, "",
     "Estimates the hit ratio that recent traffic would have had with less or more memory.", "FORECAST", NULL},
    {"top", NULL, -2, 0, NO_KEYS, "PREFIXES|KEYS [count]",
     "Tells what fills the cache, and what is hot.", "TOP PREFIXES", top_subcommands},
    {"config", NULL, -2, COMMAND_NOT_IN_SCRIPT, NO_KEYS, "GET|SET|RESETSTAT ...",
     "Reads and changes settings.", "CONFIG GET *", config_subcommands},
    {"memory", NULL, -2, 0, NO_KEYS, "USAGE|STATS ...",
     "Tells what an item takes, or the whole cache.", "MEMORY USAGE greeting", memory_subcommands},
    {"module", NULL, -2, COMMAND_NOT_IN_SCRIPT, NO_KEYS, "LIST",
     "Lists Redis's modules, of which there are none.", "MODULE LIST", module_subcommands},
    {"slowlog", NULL, -2, 0, NO_KEYS, "GET|LEN|RESET ...",
     "Shows commands that took longer than slowlog_threshold.", "SLOWLOG GET", slowlog_subcommands},
    {"time", command_time, 1, READ, NO_KEYS, "",
     "The Unix time, as seconds and microseconds.", "TIME", NULL},
    {"command", command_command_info, -1, 0, NO_KEYS, "",
     "The same as COMMAND INFO.", "COMMAND", command_subcommands},
    {"shutdown", command_shutdown, -1, SLOW_ACT | COMMAND_NOT_IN_MULTI | COMMAND_NOT_IN_SCRIPT, NO_KEYS,
     "[NOSAVE|SAVE] [NOW] [FORCE] [ABORT]",
     "Saves as the sync mode asks, and stops the daemon. If the save fails it does not stop, unless forced.",
     "SHUTDOWN ABORT", NULL},
    {"help", command_help, -1, 0, NO_KEYS, "[command]",
     "Lists the commands, or explains one.", "HELP SET", NULL},
    {0},
};

/* clang-format on */
