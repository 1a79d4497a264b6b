/* What commands see of a client's session. src/session starts, runs and ends it. */
#pragma once

#include "protocol/memcached_parser.h"
#include "protocol/reply.h"
#include "protocol/request.h"
#include "service/service.h"

struct session;

enum session_status {
    SESSION_IDLE,    /* it needs more input, or a wake */
    SESSION_BUSY,    /* it stopped to let its replies out and others have a turn */
    SESSION_BLOCKED, /* nothing more runs until it is woken, or until `wake_at_ms` */
    SESSION_DONE,    /* send what is left, and close */
};

/* One call of session_run. */
struct session_turn {
    struct request_input input; /* what is consumed is taken off its front */
    struct blob *blob;          /* that the input lies in, or NULL */
    struct buffer *out;
    size_t charged_output_bytes; /* the memory of `out` that the client is charged for */
    size_t pause_at_bytes;       /* it stops when `out` holds this much */
    bool congested;              /* the client is behind with reading, so events stay in their queue */
    bool has_unsent;    /* earlier replies wait for the socket, and a turn follows when it takes them */
    int64_t wake_at_ms; /* set with SESSION_BLOCKED; STORE_NEVER if only a wake will do */
    int64_t ends_ns;    /* 0 until it has begun */
    bool is_over;       /* set with SESSION_BUSY: its time is up, and others come first */
};

/* A request that takes more than one turn. Those behind it wait. */
struct task {
    /* Returns SESSION_IDLE once it has replied, else SESSION_BUSY or SESSION_BLOCKED. */
    enum session_status (*step)(struct session *session, struct task *task, struct session_turn *turn);
    /* Frees it, finished or not. */
    void (*end)(struct session *session, struct task *task);
    struct reply reply;
    size_t held_bytes;
    bool is_muted;        /* what it writes is dropped */
    bool ends_by_itself;  /* it will end soon, so reading further requests would only fill memory */
    bool outlives_client; /* what the client sent before it hung up still runs */
};

/* Why there is no room for the rest of a request, which is then refused and skipped. */
enum shortage { SHORTAGE_NONE, SHORTAGE_OF_MEMORY, SHORTAGE_OF_BUDGET };

/* See CLIENT REPLY. */
enum reply_mode { REPLIES_ON, REPLIES_OFF, REPLIES_SKIP_NEXT, REPLIES_SKIP_THIS };

struct session {
    struct executor *executor;
    const struct session_dialect *dialect;
    struct task *task;
    struct transaction *transaction;
    struct subscription *subscription;
    struct tracker *tracker; /* its subscriber's, while CLIENT TRACKING is on */
    union {                  /* the dialect's */
        struct request_parser parser;
        struct memcached_parser memcached_parser;
    };
    struct blob *upload;  /* during a turn, the turn's blob */
    size_t awaited_bytes; /* what its next request lacked, or 0; see operation_wait_for_room */
    enum reply_mode reply_mode;
    enum shortage shortage;
    bool mimics_redis; /* it came in on redis_port */
    bool is_local;     /* the client is on loopback or a Unix socket */
    bool authenticated;
    bool has_waited_to_write; /* so its next request does not wait again; see operation_must_wait */
    bool had_waited_to_write; /* restores the flag above, if that request then has to wait for room as well */
    bool has_counted_lookups; /* of its next request, in an attempt that fell short */
    bool closing;             /* after the reply that is being written */
    struct client client;
};

_Static_assert(sizeof(struct memcached_parser) <= sizeof(struct request_parser),
               "zeroing a session zeroes only the union's first member");

static inline unsigned session_database(const struct session *session) {
    return atomic_load_explicit(&session->client.database, memory_order_relaxed);
}

static inline bool session_needs_auth(const struct session *session) {
    return UNLIKELY(!session->authenticated && session->executor->options.has_password);
}

static inline bool session_has_mail(const struct session *session) {
    return UNLIKELY(atomic_load_explicit(&session->client.has_mail, memory_order_acquire));
}

static inline bool session_must_pause(const struct session_turn *turn) {
    return output_written_bytes(turn->out) >= turn->pause_at_bytes || turn->out->failed;
}

static inline struct claim *session_claim(const struct session *session) {
    return &session->executor->claim;
}

/* Counts an unknown command, and logs it if it is new. `parent` is the command whose subcommand it would be,
 * or empty. */
void session_note_unknown_command(const struct session *session, const char *parent, struct bytes word);

/* A wake callback for the store and for persistence; `session` is the context. */
void session_wake(void *session);

/* Sends `answer` no earlier than `at_ms`, and holds later requests back until then. */
void session_answer_later(struct session *session, struct bytes answer, int64_t at_ms);
