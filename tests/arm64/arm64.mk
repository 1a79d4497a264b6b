# mayfly for arm64, under qemu. docs/development.md says what each half is for.

ARM64_PACKAGES := gcc-aarch64-linux-gnu libc6-dev-arm64-cross qemu-system-arm qemu-user cpio python3
ARM64_GUEST_PACKAGES := busybox-static python3-pytest libevent-dev libinih-dev libxxhash-dev libzstd-dev \
	libssl-dev libluajit-5.1-dev lua-cjson libmd0
# Outside build/, because it is worth keeping. It is made anew when the list above changes.
ARM64_CACHE ?= $(or $(XDG_CACHE_HOME),$(HOME)/.cache)/mayfly-test/arm64
ARM64_ROOT = $(ARM64_CACHE)/root

VARIANT_FLAGS_arm64 = -O1 -Werror --sysroot=$(ARM64_ROOT)
ARM64_BUILD = VARIANT=arm64 CC=aarch64-linux-gnu-gcc PKG_CONFIG='env PKG_CONFIG_SYSROOT_DIR=$(ARM64_ROOT) \
	PKG_CONFIG_LIBDIR=$(ARM64_ROOT)/usr/lib/aarch64-linux-gnu/pkgconfig pkg-config'

ARM64_E2E_TESTS := $(patsubst %,tests/e2e/test_%.py,guest script_sandbox rounds)

# The forecast's tests replay millions of requests, which is too slow here.
ARM64_UNIT_TESTS := $(filter-out %/insight_test.c,$(call files_under,tests/unit/store tests/arm64,*.c))
# Emulation is ten times slower, so each model runs once.
ARM64_UNITS := !(@(store_growth|store_limits|*_model)/*|*compress*)|store_model/without_limits|collection_model/with_no_limit
ARM64_LARGE_PAGE_UNITS := @(store_memory|store_growth|store_limits)/*
QEMU_USER = qemu-aarch64 -L $(ARM64_ROOT)

.PHONY: test-arm64 arm64-root arm64-e2e arm64-unit

test-arm64: ## Install what is missing, then run the daemon on an arm64 kernel, and the store with pages of 64 KiB
	@$(MAKE) arm64-e2e
	@$(MAKE) arm64-unit

arm64-root:
	@$(SETUP) $(BUILD_PACKAGES) $(ARM64_PACKAGES)
	@tests/arm64/make_root.sh $(ARM64_CACHE) $(ARM64_GUEST_PACKAGES)

arm64-e2e: arm64-root
	@$(MAKE) $(PARALLEL) $(ARM64_BUILD) all
	tests/arm64/boot.sh $(ARM64_CACHE) build/arm64/mayfly $(if $(FILTER),-k $(call quoted,$(FILTER))) $(ARGS) \
		$(or $(TESTS),$(ARM64_E2E_TESTS))

arm64-unit: arm64-root
	@$(MAKE) $(PARALLEL) $(ARM64_BUILD) build/arm64/store-tests
	$(QEMU_USER) build/arm64/store-tests '@($(ARM64_UNITS))'
	$(QEMU_USER) -p 65536 build/arm64/store-tests '$(ARM64_LARGE_PAGE_UNITS)'

# The Criterion of this folder takes the place of the real one.
build/arm64/obj/tests/%.o: CRITERION_CFLAGS = -Itests/arm64 -w

build/arm64/store-tests: $(patsubst %.c,build/arm64/obj/%.o,$(ARM64_UNIT_TESTS) \
	$(filter src/store/% src/base/%,$(SOURCES)))
	@echo "  LINK  $@"
	@$(LINK) -o $@ $^ $(LIBS)
