# Real Redis and memcached clients and frameworks against the daemon, and the examples in the docs that use them.

.PHONY: test-clients clients-node-modules lint-clients-js lint-clients-php lint-clients-ruby

CLIENT_PACKAGES := python3-pytest python3-pytest-xdist python3-redis python3-django-redis python3-flask-caching \
	python3-django-cacheops python3-dogpile.cache python3-limits python3-pylibmc python3-pymemcache \
	php-cli php-redis php-memcached php-symfony-cache php-symfony-lock php-illuminate-cache php-illuminate-redis \
	php-illuminate-session ruby-redis ruby-dalli ruby-activesupport ruby-rack-attack \
	golang-go golang-github-bradfitz-gomemcache-dev default-jdk-headless libspymemcached-java \
	libsasl2-modules memcached libmemcached-tools redis-tools iredis prometheus-redis-exporter netcat-openbsd
CLIENTS_NODE := tests/clients/node

LINT_STEPS += lint-clients-js lint-clients-php lint-clients-ruby
LINT_PACKAGES += php-cli ruby

test-clients: ## Run real clients and the docs' examples (FILTER='a pytest -k expression')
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
