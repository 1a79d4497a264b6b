# libFuzzer targets, one for each file in tests/fuzz/targets. docs/development.md says how to use them.

FUZZ_SECONDS ?= 3
FUZZ_TARGETS ?= $(basename $(notdir $(wildcard tests/fuzz/targets/*.c)))
FUZZ_CC ?= clang

VARIANT_FLAGS_fuzz = $(VARIANT_FLAGS_asan) -DUNDER_FUZZER -fsanitize-coverage=inline-8bit-counters,pc-table

# Debian split the sanitizers' libraries off from clang in version 12, and Ubuntu in 23.04.
FUZZ_PACKAGES = clang llvm $(shell apt-cache show libclang-rt-dev >/dev/null 2>&1 && echo libclang-rt-dev)

FUZZ_OBJECTS = $(patsubst %.c,$(OUT)/obj/%.o,$(wildcard tests/fuzz/*.c) \
	$(filter-out src/base/clock.c src/server/% src/http/%,$(SOURCES)) \
	$(patsubst %,src/http/%.c,conditions encoding framing head status url))
FUZZ_WRAPPED := getrandom thread_sleep lookup_suggestion sandbox_run
FUZZ_PROGRAMS = $(addprefix $(OUT)/fuzz-,$(FUZZ_TARGETS))

.PHONY: fuzz fuzz-programs

fuzz: ## Fuzz the parsers and the file readers (FUZZ_SECONDS=600, FUZZ_TARGETS='line config')
	@$(SETUP) $(BUILD_PACKAGES) $(FUZZ_PACKAGES)
	@$(MAKE) $(PARALLEL) VARIANT=fuzz CC=$(FUZZ_CC) fuzz-programs
	@$(MAKE) $(PARALLEL) VARIANT=fuzz CC=$(FUZZ_CC) --keep-going $(addprefix fuzz-run/,$(FUZZ_TARGETS))

fuzz-programs: $(FUZZ_PROGRAMS)

# Tracing comparisons is slow, and leads to new inputs only where the input itself is compared.
$(addprefix build/fuzz/obj/src/,protocol/resp.o protocol/memcached_%.o config/%.o http/%.o changelog/entry.o): \
	OBJECT_FLAGS = -fsanitize-coverage=trace-cmp

fuzz-run/%: FORCE
	@$(FIXED_ADDRESSES) tests/fuzz/run.sh $(OUT) $* $(FUZZ_SECONDS) $(ARGS)

# From an archive, a target takes only the code that it uses, and has fewer counters to read after each input.
$(OUT)/fuzzed.a: $(FUZZ_OBJECTS) $(OUT)/link.stamp
	@rm -f $@
	@$(AR) rcsT $@ $(filter %.o,$^)

$(FUZZ_PROGRAMS): $(OUT)/fuzz-%: $(OUT)/obj/tests/fuzz/targets/%.o $(OUT)/fuzzed.a
	@echo "  LINK  $@"
	@$(LINK) -fsanitize=fuzzer $(FUZZ_WRAPPED:%=-Wl,--wrap=%) -o $@ $^ $(LIBS)
