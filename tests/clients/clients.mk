# Real Redis clients and frameworks against the daemon, and the examples in the docs that use them.

.PHONY: test-clients test-clients-redis clients-node-modules lint-clients-js lint-clients-php lint-clients-ruby

CLIENT_PACKAGES := python3-pytest python3-pytest-xdist python3-redis python3-django-redis python3-flask-caching \
	php-cli php-redis php-symfony-cache ruby-redis ruby-activesupport redis-tools prometheus-redis-exporter \
	netcat-openbsd
CLIENTS_NODE := tests/clients/node

LINT_STEPS += lint-clients-js lint-clients-php lint-clients-ruby
LINT_PACKAGES += php-cli ruby

test-clients: test-clients-redis ## Run real clients and the docs' examples (FILTER='a pytest -k expression')

test-clients-redis:
	@$(SETUP) $(BUILD_PACKAGES) $(CLIENT_PACKAGES)
	@$(MAKE) $(PARALLEL) all clients-node-modules
	MAYFLY=$(abspath $(MAYFLY_BINARY)) $(TEST_PREFIX) $(PYTHON) -m pytest -q -p no:cacheprovider -n $(E2E_WORKERS) \
		$(if $(FILTER),-k $(call quoted,$(FILTER))) $(ARGS) $(wildcard tests/clients/test_*.py)

clients-node-modules: $(CLIENTS_NODE)/node_modules/.package-lock.json
	@:

$(CLIENTS_NODE)/node_modules/.package-lock.json: $(CLIENTS_NODE)/package.json $(CLIENTS_NODE)/package-lock.json
	@command -v npm >/dev/null || $(SETUP) nodejs npm
	cd $(CLIENTS_NODE) && npm ci --no-audit --no-fund

CLIENTS_JS = $(call chosen,$(wildcard $(CLIENTS_NODE)/*.js))

lint-clients-js:
	@$(if $(CLIENTS_JS),$(MAKE) --silent clients-node-modules,:)
	@cd $(CLIENTS_NODE) && $(call run_on,node_modules/.bin/eslint,$(notdir $(CLIENTS_JS)))

lint-clients-php:
	@for file in $(call chosen,$(wildcard tests/clients/php/*.php)); do php -l $$file >/dev/null || exit; done

lint-clients-ruby:
	@for file in $(call chosen,$(wildcard tests/clients/ruby/*.rb)); do ruby -wc $$file >/dev/null || exit; done
