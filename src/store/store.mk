# compression/library.c loads zstd on first use, so ldd and dpkg cannot see that the daemon needs it.
ZSTD_LIBRARY = $(shell $(CC) -print-file-name=libzstd.so.1)

.PHONY: zstd-library
zstd-library:
	@realpath --no-symlinks $(ZSTD_LIBRARY)
