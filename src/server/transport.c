#include "server/transport.h"

#include <poll.h>
#include <unistd.h>

bool transport_has_hung_up(const struct transport *transport) {
    struct pollfd probe = {.fd = transport->socket};
    return poll(&probe, 1, 0) > 0;
}

bool transport_end_output(struct transport *transport) {
    if (transport->tls) tls_stream_end_output(transport->tls);
    return shutdown(transport->socket, SHUT_WR) == 0;
}

void transport_close(struct transport *transport) {
    if (transport->tls) {
        tls_stream_end_output(transport->tls);
        tls_stream_destroy(transport->tls);
    }
    close(transport->socket);
}
