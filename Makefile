# `make help` lists the targets. docs/development.md explains the variants and the *.mk fragments.

.DEFAULT_GOAL := all
.DELETE_ON_ERROR:
.SUFFIXES:
MAKEFLAGS += --no-print-directory

VARIANT ?= release
PKG_CONFIG ?= pkg-config
PYTHON ?= /usr/bin/python3
JOBS ?= $(shell nproc)

OUT := build$(if $(filter-out release,$(VARIANT)),/$(VARIANT))
MAYFLY_BINARY := $(OUT)/mayfly

# `$(SETUP) package...` installs those that are missing. What follows it runs in a new make, because this
# one looked for the libraries before they were there.
SETUP := .ci/setup
PARALLEL = $(if $(filter -j%,$(MAKEFLAGS)),,-j$(JOBS))

# Debian has two builds of LuaJIT, which conflict. A machine with nginx's Lua module already has the second.
BUILD_PACKAGES := gcc libc6-dev pkg-config libevent-dev libinih-dev libxxhash-dev libzstd-dev \
	'libluajit-5.1-dev|libluajit2-5.1-dev' lua-cjson libmd0 \
	$(if $(filter 0,$(TLS)),,libssl-dev) $(if $(filter 0,$(SYSTEMD)),,libsystemd-dev)
TEST_PACKAGES := libcriterion-dev python3-pytest python3-pytest-xdist netcat-openbsd telnet redis-server \
	redis-tools memcached libmemcached-tools curl openssl faketime nutcracker jq
LINT_PACKAGES := libcriterion-dev clang-format clang-tidy musl-tools flake8 mypy shellcheck

files_under = $(sort $(shell find $(1) -name node_modules -prune -o -type f -name '$(2)' -print 2>/dev/null))
has_library = $(shell $(PKG_CONFIG) --exists $(1) 2>/dev/null && echo 1 || echo 0)
if_supported = $(shell echo 'int main(void){}' | $(CC) -Werror $(1) -x c - -o /dev/null 2>/dev/null && echo $(1))
quoted = '$(subst ','\'',$(1))'

# Libraries

SYSTEMD ?= $(call has_library,libsystemd)
TLS ?= $(call has_library,openssl)
REQUIRED_LIBRARIES := libevent_core inih
LIBRARIES := $(REQUIRED_LIBRARIES) $(if $(filter 1,$(SYSTEMD)),libsystemd)
# Only their headers are used. src/server/openssl.c and the files library.c load them when a daemon needs them.
HEADER_LIBRARIES := libxxhash luajit libzstd $(if $(filter 1,$(TLS)),openssl)
FEATURES := $(if $(filter 1,$(SYSTEMD)),-DMAYFLY_SYSTEMD) $(if $(filter 1,$(TLS)),-DMAYFLY_TLS)
LIBRARY_CFLAGS := $(shell $(PKG_CONFIG) --cflags $(LIBRARIES) $(HEADER_LIBRARIES) 2>/dev/null)
# Before version 2.34, glibc has dlopen and timer_create in libraries of their own.
LIBRARY_LIBS := $(shell $(PKG_CONFIG) --libs $(LIBRARIES) 2>/dev/null) -lm -ldl -lrt
CRITERION_CFLAGS = $(shell $(PKG_CONFIG) --cflags criterion)
CRITERION_LIBS = $(shell $(PKG_CONFIG) --libs criterion)

# Flags. CPPFLAGS, CFLAGS, LDFLAGS and LDLIBS are left to the user, and come last.

LANGUAGE := -std=c11 -D_GNU_SOURCE -DXXH_INLINE_ALL -Isrc -pthread $(LIBRARY_CFLAGS)
WARNINGS := -Wall -Wextra -Wconversion -Wshadow -Wformat=2 -Wstrict-prototypes -Wmissing-prototypes -Wvla
HARDENING := -U_FORTIFY_SOURCE -D_FORTIFY_SOURCE=2 -fstack-protector-strong \
	$(call if_supported,-fstack-clash-protection)
LTO := $(call if_supported,-flto=auto)
# Intel's Skylake and its successors to Cascade Lake decode a jump that crosses 32 bytes anew each time.
ALIGN_JUMPS := -Wa,-mbranches-within-32B-boundaries
ALIGNED_JUMPS := $(call if_supported,$(ALIGN_JUMPS))
# This keeps the idle daemon small.
build/obj/src/config/%.o build/obj/src/http/%.o: OBJECT_FLAGS = $(if $(filter -O%,$(CFLAGS)),,-Os)

VARIANT_FLAGS_release = -O2 -g -fno-plt $(HARDENING) $(LTO) $(ALIGNED_JUMPS)
VARIANT_FLAGS_debug = -O0 -g3
VARIANT_FLAGS_asan = -O1 -g1 -fno-omit-frame-pointer -fsanitize=address,undefined -fno-sanitize-recover=all
VARIANT_FLAGS_tsan = -O1 -g1 -fsanitize=thread -DUNDER_TSAN

COMPILE = $(CC) $(LANGUAGE) $(FEATURES) $(WARNINGS) $(VARIANT_FLAGS_$(VARIANT)) -fPIE $(CPPFLAGS) $(CFLAGS)
LINK = $(CC) -pthread $(VARIANT_FLAGS_$(VARIANT)) -pie -Wl,-z,relro,-z,now,-z,noexecstack \
	-Wl,--as-needed $(CFLAGS) $(LDFLAGS)
LIBS = $(LIBRARY_LIBS) $(LDLIBS)

# Files. A fragment may add to GENERATED_OBJECTS, LINT_STEPS, MYPY_FILES, SHELL_FILES and the lists of packages.

SOURCES := $(filter-out src/main.c,$(call files_under,src,*.c))
GENERATED_OBJECTS :=
OBJECTS = $(SOURCES:%.c=$(OUT)/obj/%.o) $(GENERATED_OBJECTS)
MAIN_OBJECT := $(OUT)/obj/src/main.o

UNIT_TESTS := $(call files_under,$(or $(TESTS),tests/unit),*_test.c)
UNIT_HELPERS := $(filter-out %_test.c,$(call files_under,tests/unit,*.c))
UNIT_OBJECTS := $(patsubst %.c,$(OUT)/obj/%.o,$(UNIT_TESTS) $(UNIT_HELPERS))

LINT_STEPS := lint-format lint-compile lint-musl lint-tidy lint-python lint-shell
C_FILES := $(call files_under,src tests,*.[ch])
PYTHON_FILES := $(call files_under,tests systemd docs,*.py)
MYPY_FILES :=
SHELL_FILES := .ci/run .ci/setup $(call files_under,tests systemd,*.sh)

-include $(wildcard src/*/*.mk tests/*/*.mk systemd/*.mk)

ifeq ($(VARIANT_FLAGS_$(VARIANT)),)
$(error VARIANT=$(VARIANT) is none of: $(sort $(patsubst VARIANT_FLAGS_%,%,$(filter VARIANT_FLAGS_%,$(.VARIABLES)))))
endif

# Building

.PHONY: all setup run clean help FORCE

all: $(MAYFLY_BINARY) ## Build build/mayfly; never installs anything

setup: ## Install the packages that the build needs; never removes one
	@$(SETUP) $(BUILD_PACKAGES)

run: setup ## Install what is missing, build, and start the daemon (ARGS='--port 7500')
	@$(MAKE) $(PARALLEL) all
	@exec $(MAYFLY_BINARY) $(ARGS)

$(MAYFLY_BINARY): $(MAIN_OBJECT) $(OBJECTS) $(OUT)/link.stamp
	@echo "  LINK  $@"
	@$(LINK) -o $@ $(filter %.o,$^) $(LIBS)

$(OUT)/obj/%.o: %.c $(OUT)/compile.stamp
	@echo "  CC    $<"
	@mkdir -p $(@D)
	@$(COMPILE) $(OBJECT_FLAGS) -MMD -MP -c -o $@ $<

# A stamp holds a command line, and is rewritten only when that changes.
write_stamp = mkdir -p $(@D); echo $(call quoted,$(1)) | cmp -s - $@ || echo $(call quoted,$(1)) >$@

$(OUT)/compile.stamp: FORCE
	@$(PKG_CONFIG) --exists --print-errors --short-errors $(LIBRARIES) $(HEADER_LIBRARIES) || { \
		echo "Libraries are missing. On Debian and Ubuntu, 'make setup' installs them: $(strip $(BUILD_PACKAGES))" >&2; \
		exit 1; }
	@$(call write_stamp,$(COMPILE))

$(OUT)/link.stamp: FORCE
	@$(call write_stamp,$(LINK) $(OBJECTS) $(LIBS))

-include $(call files_under,$(OUT)/obj,*.d)

clean: ## Remove everything that was built
	rm -rf build

help: ## List the targets
	@grep -hE '^[a-z0-9-]+:.*## ' $(filter-out %.d,$(MAKEFILE_LIST)) | \
		awk -F ':.*## ' '{ printf "  make %-14s %s\n", $$1, $$2 }'
	@echo 'Variables: VARIANT=release|debug|asan|tsan, TLS=0, SYSTEMD=0, CC, CFLAGS, LDFLAGS, JOBS'

# Testing

.PHONY: test unit e2e sanitize

# The sanitizers of GCC 13, Clang 17 and older crash at random where the kernel randomises addresses with more
# than 28 bits. Some containers forbid turning that off, hence the trial run.
FIXED_ADDRESSES = $(shell setarch -R true 2>/dev/null && echo setarch -R)
# They also misjudge the thread-local block of a loaded library now and then, and the leak check crashes on it.
TEST_PREFIX_asan = SANITIZER=asan ASAN_OPTIONS=abort_on_error=1:intercept_tls_get_addr=0 \
	UBSAN_OPTIONS=print_stacktrace=1 $(FIXED_ADDRESSES)
TEST_PREFIX_tsan = SANITIZER=tsan TSAN_OPTIONS=halt_on_error=1:abort_on_error=1 $(FIXED_ADDRESSES)
TEST_PREFIX = $(TEST_PREFIX_$(VARIANT))
E2E_WORKERS ?= 2

export PYTHONDONTWRITEBYTECODE := 1

test: ## Install what is missing, then run the unit and the end-to-end tests
	@$(SETUP) $(BUILD_PACKAGES) $(TEST_PACKAGES)
	@$(MAKE) $(PARALLEL) all $(OUT)/unit-tests
	@$(MAKE) unit
	@$(MAKE) e2e

# The whole of both takes too long for CI. So ASan leaves out the longest runs of the store's models, and
# TSan the tests whose clients take turns.
ASAN_UNITS = !(store_model/in_a_cache_*|store_limits/*|restart_model/at_max_items*)
TSAN_UNITS = !(store_model/*|store_limits/*|store_growth/*|collection_model/*|restart_model/*|insight/*|compression/*)
TSAN_E2E = $(patsubst %,tests/e2e/test_%.py,client_memory compression concurrency events http_api leases \
	log messages operations password_change persistence reload rounds script_atomicity tracking) \
	$(addprefix tests/e2e/test_engine.py::test_,an_mset_that_races_for_the_last_items_stores_all_or_nothing \
	a_lower_limit_holds_once_config_set_has_answered a_large_value_that_changes_while_it_is_sent_arrives_as_it_was)

sanitize: ## Run most tests under ASan with UBSan, then those with threads under TSan
	@$(MAKE) VARIANT=asan test UNIT_FILTER='$(ASAN_UNITS)'
	@$(MAKE) VARIANT=tsan test UNIT_FILTER='$(TSAN_UNITS)' E2E_TESTS='$(TSAN_E2E)'

UNIT_FILTER = $(FILTER)
E2E_TESTS = tests/e2e

unit: $(OUT)/unit-tests ## Run unit tests (TESTS=tests/unit/base, FILTER='suite/name*')
	$(TEST_PREFIX) $< --jobs $(JOBS) $(if $(UNIT_FILTER),--filter $(call quoted,$(UNIT_FILTER))) $(ARGS)

e2e: all ## Run end-to-end tests (TESTS=tests/e2e/test_config.py, FILTER='a pytest -k expression')
	MAYFLY=$(abspath $(MAYFLY_BINARY)) $(TEST_PREFIX) $(PYTHON) -m pytest -q -p no:cacheprovider \
		-n $(E2E_WORKERS) $(if $(FILTER),-k $(call quoted,$(FILTER))) $(ARGS) $(or $(TESTS),$(E2E_TESTS))

# Each of Criterion's assertions expands to a lot of code, which is slow to optimise.
$(UNIT_OBJECTS): OBJECT_FLAGS = -Itests/unit $(CRITERION_CFLAGS) -O0 -fno-lto -U_FORTIFY_SOURCE

$(OUT)/unit-tests: $(UNIT_OBJECTS) $(OBJECTS) $(OUT)/unit-tests.stamp
	@echo "  LINK  $@"
	@$(LINK) -o $@ $(filter %.o,$^) $(CRITERION_LIBS) $(LIBS)

$(OUT)/unit-tests.stamp: FORCE
	@$(call write_stamp,$(LINK) $(UNIT_OBJECTS) $(OBJECTS) $(LIBS))

# Linting. FILES narrows every step to some files or folders.

.PHONY: lint format $(LINT_STEPS)

chosen = $(if $(FILES),$(filter $(FILES) $(addsuffix /%,$(FILES:/=)),$(1)),$(1))
run_on = $(if $(strip $(2)),$(1) $(2),:)
LINT_SOURCES := $(filter %.c,$(call chosen,$(C_FILES)))
LINT_FLAGS = $(LANGUAGE) -Itests/unit $(CRITERION_CFLAGS) $(WARNINGS) -Werror

lint: ## Install what is missing, then check format, warnings and types (FILES='src/base tests/e2e/x.py')
	@$(SETUP) $(BUILD_PACKAGES) $(LINT_PACKAGES)
	@$(MAKE) $(PARALLEL) --keep-going --output-sync=target $(LINT_STEPS)

format: ## Format the C files in place (FILES=...)
	@$(call run_on,clang-format -i,$(call chosen,$(C_FILES)))

lint-format:
	@$(call run_on,clang-format --dry-run --Werror,$(call chosen,$(C_FILES)))

lint-compile: $(addprefix lint-compile/,$(LINT_SOURCES))
lint-musl: $(addprefix lint-musl/,$(filter src/%,$(LINT_SOURCES)))
lint-tidy: $(addprefix lint-tidy/,$(LINT_SOURCES))

# With the optimiser, since some warnings come from its analysis; and again without the optional libraries.
lint-compile/src/%: FORCE
	@$(CC) $(LINT_FLAGS) $(FEATURES) -O2 $(HARDENING) -S -o /dev/null src/$*
	@$(CC) $(LINT_FLAGS) -fsyntax-only src/$*

lint-compile/tests/%: FORCE
	@$(CC) $(LINT_FLAGS) $(FEATURES) -fsyntax-only tests/$*

lint-musl/%: build/musl/include FORCE
	@musl-gcc $(LINT_FLAGS) $(filter-out -DMAYFLY_SYSTEMD,$(FEATURES)) -idirafter $< -fsyntax-only $*

# musl-gcc sees only musl's headers. Those of the kernel and of our libraries lie among glibc's, and are picked out.
MUSL_BORROWED_HEADERS := linux asm asm-generic event2 ini.h openssl xxhash.h zstd.h zstd_errors.h zdict.h

build/musl/include: Makefile
	@rm -rf $@ && mkdir -p $@
	@cp -RHs $(wildcard $(foreach folder,/usr/include /usr/include/$(shell $(CC) -print-multiarch), \
		$(addprefix $(folder)/,$(MUSL_BORROWED_HEADERS)))) $@

# The analyser follows every inlined path of the store, and at its own limit takes twenty times as long.
ANALYSER_NODES ?= 8000

lint-tidy/%: FORCE
	@clang-tidy --quiet $* -- $(LINT_FLAGS) $(FEATURES) -fno-caret-diagnostics \
		-Xclang -analyzer-config -Xclang max-nodes=$(ANALYSER_NODES)

lint-python:
	@$(call run_on,$(PYTHON) -m flake8,$(call chosen,$(PYTHON_FILES)))
	@$(call run_on,$(PYTHON) -m mypy,$(call chosen,$(MYPY_FILES)))

lint-shell:
	@$(call run_on,shellcheck,$(call chosen,$(SHELL_FILES)))
