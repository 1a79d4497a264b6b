/* The handlers of the commands on keys and values, by the file that has them. */
#pragma once

#include "command/call.h"

/* strings.c */
command_handler command_get, command_mget, command_set, command_setnx, command_setex, command_psetex,
    command_getset, command_getex, command_getdel, command_delifeq, command_mset, command_msetnx,
    command_msetex, command_strlen, command_getrange, command_append, command_setrange;

/* counters.c */
command_handler command_incr, command_decr, command_incrby, command_decrby, command_incrbyfloat,
    command_increx;

/* hashes.c */
command_handler command_hset, command_hsetnx, command_hmset, command_hdel, command_hget, command_hmget,
    command_hexists, command_hstrlen, command_hlen, command_hgetall, command_hkeys, command_hvals,
    command_hincrby, command_hincrbyfloat;

/* sets.c */
command_handler command_sadd, command_srem, command_scard, command_sismember, command_smismember,
    command_smembers, command_smove, command_sunion, command_sinter, command_sdiff, command_sunionstore,
    command_sinterstore, command_sdiffstore, command_sintercard;

/* sorted_sets.c */
command_handler command_zadd, command_zincrby, command_zrem, command_zcard, command_zscore, command_zmscore,
    command_zrank, command_zrevrank, command_zpopmin, command_zpopmax;

/* sorted_ranges.c */
command_handler command_zcount, command_zlexcount, command_zremrangebyrank, command_zremrangebyscore,
    command_zremrangebylex, command_zrange, command_zrevrange, command_zrangebyscore,
    command_zrevrangebyscore, command_zrangebylex, command_zrevrangebylex;

/* lists.c */
command_handler command_lpush, command_rpush, command_lpushx, command_rpushx, command_lpop, command_rpop,
    command_lmove, command_rpoplpush, command_llen, command_lindex, command_lset, command_lrange,
    command_ltrim, command_linsert, command_lrem, command_lpos;

/* random_elements.c */
command_handler command_hrandfield, command_srandmember, command_zrandmember, command_spop;

/* element_scan.c */
command_handler command_hscan, command_sscan, command_zscan;

/* keys.c */
command_handler command_del, command_exists, command_touch, command_type, command_rename, command_renamenx,
    command_randomkey, command_dbsize, command_flushdb, command_flushall, command_memory_usage;

/* copy.c */
command_handler command_copy, command_move;

/* The key that a COPY or a MOVE writes to. If the database is not valid, which the handler will then say, it
 * is the key of that name in the session's database. */
struct store_key copy_destination(const struct call *call);

/* object.c */
command_handler command_object_encoding, command_object_freq, command_object_idletime,
    command_object_refcount, command_object_help;

/* expire.c */
command_handler command_expire, command_pexpire, command_expireat, command_pexpireat, command_persist,
    command_ttl, command_pttl, command_expiretime, command_pexpiretime;

/* scan.c */
enum { USUAL_SCAN_COUNT = 10 };
command_handler command_keys, command_scan, command_delprefix, command_sweep;

/* leases.c */
command_handler command_fetch, command_fill, command_release;
