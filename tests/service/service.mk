# Tests of the package under a real systemd, of the image, and of `make install`. See docs/development.md.

SERVICE_PACKAGES := python3-pytest python3-pytest-xdist debootstrap systemd-container buildah iproute2 mandoc \
	openssl
# For the end-to-end tests that make network namespaces.
TEST_PACKAGES += iproute2
# Outside build/, because it belongs to root and is worth keeping. Remove it to start afresh.
SERVICE_ROOT ?= /var/cache/mayfly-test/root
AS_ROOT = $(if $(filter 0,$(shell id -u)),,sudo)

.PHONY: test-service service-root

test-service: ## Install what is missing, then test the package under systemd, and the image (needs root)
	@$(SETUP) $(BUILD_PACKAGES) $(DEB_PACKAGES) $(SERVICE_PACKAGES)
	@$(MAKE) $(PARALLEL) service-root deb old-deb
	$(AS_ROOT) unshare --mount env PYTHONDONTWRITEBYTECODE=1 PYTHONPATH=tests/e2e:tests/upgrade \
		MAYFLY=$(abspath $(MAYFLY_BINARY)) SERVICE_ROOT=$(SERVICE_ROOT) $(PYTHON) -m pytest -q -rfEs \
		-p no:cacheprovider --basetemp=$(SERVICE_ROOT).scratch -n $(E2E_WORKERS) --dist loadfile \
		$(if $(FILTER),-k $(call quoted,$(FILTER))) $(ARGS) $(or $(TESTS),tests/service)

# libevent_extra is for mayfly 1.0.0.
service-root:
	@$(AS_ROOT) tests/service/make_root.sh $(SERVICE_ROOT) libevent_core- libevent_extra- libinih.so. \
		$(SCRIPT_LIBRARIES) $(ZSTD_LIBRARY)
