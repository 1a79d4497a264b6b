#pragma once

#define MAYFLY_VERSION "1.1.0"

/* Redis clients pick their commands by this number. mayfly's commands answer as they do in that version. */
#define MAYFLY_REDIS_VERSION "7.0.0"

/* The version given on redis_port. redis-py refuses to cache on the client with any older server. */
#define MAYFLY_REDIS_PORT_VERSION "7.4.0"
