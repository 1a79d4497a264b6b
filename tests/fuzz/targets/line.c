#include "../conversation.h"
#include "../fuzz.h"
#include "command/dispatch.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
    conversation_fuzz(dispatch_run, (struct bytes){(const char *)data, size});
    return 0;
}
