/* Logs the commands that clients send and mayfly lacks, each name once. Some client libraries swallow the
 * error, and then the log is the only place where an operator can learn of it. Thread-safe. */
#pragma once

#include <pthread.h>

#include "base/bytes.h"
#include "base/log_limit.h"

enum { UNKNOWN_COMMANDS_KEPT = 64, UNKNOWN_COMMAND_NAME_BYTES = 64 };

struct unknown_commands {
    pthread_mutex_t mutex;
    char names[UNKNOWN_COMMANDS_KEPT][UNKNOWN_COMMAND_NAME_BYTES]; /* a ring of the latest names logged */
    size_t logged;
    struct log_limit limit; /* slows the logging of new names once the ring is full */
};

/* `word` is the unknown name. For a subcommand, `parent` is the command before it; otherwise it is "". */
void unknown_commands_log(struct unknown_commands *unknown, const char *peer, const char *parent,
                          struct bytes word);
