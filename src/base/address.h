/* Socket addresses. */
#pragma once

#include <stdbool.h>
#include <sys/socket.h>

enum { ADDRESS_TEXT_BYTES = 56 };

/* "127.0.0.1:7411", "[::1]:7411", or "unix:0". */
void address_format(char text[ADDRESS_TEXT_BYTES], const struct sockaddr *address);

/* Loopback, or a Unix socket. */
bool address_is_local(const struct sockaddr *address);
