#pragma once

#define MAYFLY_VERSION "1.1.0"

/* Redis clients pick their commands by this number. Ours answer as those of that version do. */
#define MAYFLY_REDIS_VERSION "7.0.0"

/* On redis_port. redis-py refuses to cache on the client with any older server. */
#define MAYFLY_REDIS_PORT_VERSION "7.4.0"
