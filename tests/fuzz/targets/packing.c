/* An input is a format for `struct`, a line feed, and bytes. Whatever struct or cmsgpack unpacks from the
 * bytes must survive being packed and unpacked again. */
#include "../fuzz.h"
#include "base/clock.h"
#include "script/sandbox.h"

/* The padding makes the string too large for the heap's region, so a read past its end is noticed. Packing
 * may round a number, or cut a table off at its depth, so the first packing is compared with the second. A
 * `c0` takes away the length before it, and then the results no longer fit the format. */
static const char checks[] = "local format, padded = ARGV[1], ('x'):rep(256) .. ARGV[2] "
                             "local function list(...) return {n = select('#', ...), ...} end "
                             "local found = list(pcall(struct.unpack, format, padded, 257)) "
                             "if found[1] and not format:find('c0') then "
                             "  local packed = struct.pack(format, unpack(found, 2, found.n)) "
                             "  local again = list(struct.unpack(format, packed)) "
                             "  assert(again.n == found.n - 1 and again[again.n] == #packed + 1) "
                             "  assert(format:find('s') or struct.size(format) == #packed) "
                             "  assert(struct.pack(format, unpack(again, 1, again.n)) == packed) "
                             "end "
                             "found = list(pcall(cmsgpack.unpack_limit, padded, 100, 256)) "
                             "if found[1] and found.n > 2 then "
                             "  local packed = cmsgpack.pack(unpack(found, 3, found.n)) "
                             "  local again = list(pcall(cmsgpack.unpack, packed)) "
                             "  if again[1] then "
                             "    assert(again.n == found.n - 1) "
                             "    local second = cmsgpack.pack(unpack(again, 2, again.n)) "
                             "    assert(second == packed or packed:find('\\192')) "
                             "  else "
                             "    assert(again[2]:find('index is nil')) "
                             "  end "
                             "end "
                             "return 1";

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
    static struct sandbox sandbox;
    static struct lua_script *script;
    static struct buffer out;
    if (!script) {
        fuzz_load_lua();
        sandbox_init(&sandbox);
        script = script_create(bytes_of(checks));
    }
    struct bytes arguments[2] = {[1] = {(const char *)data, size}};
    arguments[0] = fuzz_take_until(&arguments[1], '\n');
    buffer_clear(&out);
    sandbox_run(&sandbox,
                &(struct sandbox_job){.script = script,
                                      .now_ns = clock_monotonic_ns(),
                                      .reply = &(struct reply){.out = &out, .framing = FRAMING_RESP2},
                                      .arguments = arguments,
                                      .count = COUNT_OF(arguments)});
    struct bytes reply = buffer_contents(&out);
    REQUIRE(bytes_equal(reply, bytes_of(":1\r\n")) ||
            bytes_start_with(reply, bytes_of("-ERR not enough memory")));
    return 0;
}
