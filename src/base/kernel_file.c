#include "base/kernel_file.h"

#include <fcntl.h>
#include <unistd.h>

struct kernel_file kernel_file_read(const char *path) {
    struct kernel_file file = {""};
    int descriptor = open(path, O_RDONLY | O_CLOEXEC);
    if (descriptor < 0) return file;
    if (read(descriptor, file.text, sizeof file.text - 1) < 0) file.text[0] = '\0';
    close(descriptor);
    return file;
}
