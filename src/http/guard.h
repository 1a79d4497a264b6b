/* Who may be served: protected mode, the defence against other sites' pages, and the password. */
#pragma once

#include "http/head.h"
#include "service/service.h"

/* Names in lower case. */
struct known_hosts {
    char **names;
    size_t count;
};

struct visitor {
    const char *peer; /* "host:port" */
    bool is_local;
};

struct admission {
    bool granted, is_probe;
    struct refusal refusal; /* unless it is granted */
    int64_t answer_at_ms;   /* nothing at all may be sent before this; 0: no wait */
};

/* The executor has just ticked. */
void guard_check(struct executor *executor, const struct known_hosts *hosts, struct visitor visitor,
                 const struct head *head, struct admission *admission);
