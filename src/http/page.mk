# Builds the dashboard's files into the binary, as the table that page.h declares.

PAGE_FILES := $(sort $(wildcard $(addprefix src/http/page/*.,html css js svg)))
GENERATED_OBJECTS += $(OUT)/obj/$(OUT)/page_files.o

# The folder's own time changes when a file is removed.
$(OUT)/page_files.c: $(PAGE_FILES) src/http/page src/http/page.mk
	@echo "  EMBED src/http/page"
	@mkdir -p $(@D)
	@set -e; { \
		echo '#include "http/page.h"'; \
		echo 'const struct page_file page_files[] = {'; \
		for file in $(PAGE_FILES); do \
			echo "{\"/$${file##*/}\", (const unsigned char[]){"; \
			od -An -v -tu1 "$$file" | sed 's/[0-9][0-9]*/&,/g'; \
			echo "}, $$(wc -c <"$$file")},"; \
		done; \
		echo '{0}};'; \
	} >$@
