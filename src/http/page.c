#include "http/page.h"

#include "http/text.h"

const struct page_file *page_find(struct bytes path) {
    if (path.length == 0 || text_is(path, "/")) path = bytes_of("/index.html");
    for (const struct page_file *file = page_files; file->path; file++)
        if (text_is(path, file->path)) return file;
    return NULL;
}

const char *page_content_type(const struct page_file *file) {
    const char *ending = strrchr(file->path, '.');
    if (strcmp(ending, ".html") == 0) return "text/html; charset=utf-8";
    if (strcmp(ending, ".css") == 0) return "text/css; charset=utf-8";
    return strcmp(ending, ".svg") == 0 ? "image/svg+xml" : "text/javascript; charset=utf-8";
}
