/* The commands that telnet mixes into what is typed (RFC 854). None is ever answered, so every option
 * stays off. */
#pragma once

#include "protocol/parsing.h"

enum { TELNET_CTRL_C = 3, TELNET_CTRL_D = 4, TELNET_IAC = 0xff };

/* These take the byte that follows IAC. */
bool telnet_hangs_up(unsigned char command);
bool telnet_is_passed_over(unsigned char command);

/* The input starts with IAC and a command that is passed over. */
enum request_result telnet_skip(struct parsing *parsing);
