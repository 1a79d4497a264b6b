#include "../files.h"
#include "../fuzz.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
    files_fuzz(FILE_JOURNAL, (struct bytes){(const char *)data, size});
    return 0;
}
