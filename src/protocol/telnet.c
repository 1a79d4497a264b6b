#include "protocol/telnet.h"

enum command {
    END_OF_FILE = 236,
    SUSPEND = 237,
    ABORT = 238,
    SUBNEGOTIATION_END = 240,
    BREAK = 243,
    INTERRUPT = 244,
    SUBNEGOTIATION = 250,
    WILL = 251, /* this, WONT, DO and DONT name an option */
    DONT = 254,
};

enum { MAX_SUBNEGOTIATION_BYTES = 4096 };

/* After Ctrl-Z and Ctrl-\, as after Ctrl-C, telnet hides all output until it is sent a timing mark. A
 * closed connection is clearer than one that seems dead. */
bool telnet_hangs_up(unsigned char command) {
    return command == INTERRUPT || command == END_OF_FILE || command == SUSPEND || command == ABORT ||
           command == BREAK;
}

bool telnet_is_passed_over(unsigned char command) {
    return command >= END_OF_FILE && command != TELNET_IAC && !telnet_hangs_up(command);
}

static enum request_result skip_subnegotiation(struct parsing *parsing) {
    const unsigned char *bytes = (const unsigned char *)parsing->start;
    size_t length = (size_t)(parsing->end - parsing->start);
    size_t i = parsing->parser->scanned;
    for (; i + 1 < length; i += bytes[i] == TELNET_IAC ? 2 : 1) {
        if (i >= MAX_SUBNEGOTIATION_BYTES)
            return parsing_fail(parsing, "ERR a telnet subnegotiation does not end");
        if (bytes[i] == TELNET_IAC && bytes[i + 1] == SUBNEGOTIATION_END)
            return parsing_finish(parsing, parsing->start + i + 2, REQUEST_SKIPPED);
    }
    parsing->parser->scanned = i;
    return REQUEST_INCOMPLETE;
}

enum request_result telnet_skip(struct parsing *parsing) {
    unsigned char command = (unsigned char)parsing->start[1];
    if (command == SUBNEGOTIATION) return skip_subnegotiation(parsing);
    ptrdiff_t length = command >= WILL ? 3 : 2;
    /* IAC DONT is also a byte-order mark of UTF-16, which takes one more byte to rule out. */
    if (parsing->end - parsing->start < length + (command == DONT)) return REQUEST_INCOMPLETE;
    return parsing_finish(parsing, parsing->start + length, REQUEST_SKIPPED);
}
