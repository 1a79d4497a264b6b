# Real memcached clients and frameworks against the daemon.

.PHONY: test-clients test-clients-memcached lint-clients-memcached

MEMCACHED_CLIENT_PACKAGES := python3-pytest python3-pytest-xdist python3-pymemcache python3-django php-cli \
	php-memcached php-illuminate-cache

LINT_STEPS += lint-clients-memcached
LINT_PACKAGES += php-cli

test-clients: test-clients-memcached

test-clients-memcached: ## Run only the memcached clients
	@$(SETUP) $(BUILD_PACKAGES) $(MEMCACHED_CLIENT_PACKAGES)
	@$(MAKE) $(PARALLEL) all
	MAYFLY=$(abspath $(MAYFLY_BINARY)) $(TEST_PREFIX) $(PYTHON) -m pytest -q -p no:cacheprovider -n $(E2E_WORKERS) \
		$(if $(FILTER),-k $(call quoted,$(FILTER))) $(ARGS) tests/clients/memcached || [ $$? = 5 -a -n $(call quoted,$(FILTER)) ]

lint-clients-memcached:
	@for file in $(call chosen,$(wildcard tests/clients/memcached/*.php)); do php -l $$file >/dev/null || exit; done
