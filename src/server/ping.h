/* The health check: `mayfly --ping`. */
#pragma once

#include "server/listener.h"

/* Whether a daemon that listens as the options say answers on one of its listeners. It sends no password and
 * no certificate, since being asked for one is an answer too. Gives up after a few seconds. */
bool ping_daemon(const struct listen_options *options, struct failure *failure);
