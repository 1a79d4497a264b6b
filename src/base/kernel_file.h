/* The short files of /proc and /sys. */
#pragma once

struct kernel_file {
    char text[128]; /* the start of the file; empty if the file cannot be read */
};

struct kernel_file kernel_file_read(const char *path);
