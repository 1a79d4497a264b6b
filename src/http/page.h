/* The dashboard's files. page.mk builds those in page/ into the binary. */
#pragma once

#include "base/bytes.h"

struct page_file {
    const char *path;
    const unsigned char *contents;
    size_t size;
};

/* Generated. One with no path ends them. */
extern const struct page_file page_files[];
