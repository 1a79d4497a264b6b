#include "protocol/parser.h"

#include "protocol/inline.h"
#include "protocol/line.h"
#include "protocol/resp.h"

OUT_OF_LINE static enum request_result parse_any(struct request_parser *parser,
                                                 const struct request_limits *limits,
                                                 struct request_input input, struct request_arena *arena,
                                                 struct request *request, struct failure *error) {
    *request = (struct request){0};
    if (input.bytes.length == 0) return REQUEST_INCOMPLETE;
    const char *start = input.bytes.data;
    struct parsing parsing = {parser,      limits, start,   start + input.bytes.length,
                              input.ended, arena,  request, error};

    if (UNLIKELY(parser->skipping != SKIPPING_NOTHING)) {
        request->is_resp =
            parser->skipping == SKIPPING_RESP_HEADER || parser->skipping == SKIPPING_RESP_VALUE;
        return request->is_resp ? resp_skip(&parsing) : line_skip(&parsing);
    }
    request->is_resp = *start == '*' || limits->lines_are_inline;
    if (*start == '*') return resp_parse(&parsing);
    return limits->lines_are_inline ? inline_parse(&parsing) : line_parse(&parsing);
}

enum request_result request_parse(struct request_parser *parser, const struct request_limits *limits,
                                  struct request_input input, struct request_arena *arena,
                                  struct request *request, struct failure *error) {
    if (LIKELY(parser->skipping == SKIPPING_NOTHING && parser->scanned == 0 &&
               resp_parse_short(input.bytes, arena, request) &&
               request->consumed <= limits->max_request_bytes))
        return REQUEST_READY;
    return parse_any(parser, limits, input, arena, request, error);
}

struct request_outline request_outline(const struct request_parser *parser, struct bytes input) {
    bool is_resp = parser->skipping == SKIPPING_NOTHING && parser->scanned > 0 && input.data[0] == '*';
    return is_resp ? resp_outline(parser, input) : (struct request_outline){.arguments = parser->arguments};
}
