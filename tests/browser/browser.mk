# The dashboard in a real browser, and the checks of its scripts.

.PHONY: test-browser screenshots

BROWSER_PACKAGES := chromium chromium-driver python3-selenium python3-pytest
BROWSER_ENVIRONMENT = MAYFLY=$(abspath $(MAYFLY_BINARY)) PYTHONPATH=tests/e2e $(TEST_PREFIX)

TEST_PACKAGES += prometheus iproute2
LINT_PACKAGES += node-typescript
LINT_STEPS += lint-page

test-browser: ## Install what is missing, then drive the dashboard in headless Chromium
	@$(SETUP) $(BUILD_PACKAGES) $(BROWSER_PACKAGES)
	@$(MAKE) $(PARALLEL) all
	$(BROWSER_ENVIRONMENT) $(PYTHON) -m pytest -q -p no:cacheprovider \
		$(if $(FILTER),-k $(call quoted,$(FILTER))) $(ARGS) tests/browser

screenshots: ## Photograph the dashboard under a made-up shop's traffic, into build/screenshots
	@$(SETUP) $(BUILD_PACKAGES) $(BROWSER_PACKAGES) fonts-inter fonts-dejavu-core
	@$(MAKE) $(PARALLEL) all
	$(BROWSER_ENVIRONMENT) $(PYTHON) tests/browser/screenshots.py $(OUT)/screenshots $(ARGS)

lint-page:
	@$(if $(call chosen,$(wildcard src/http/page/*.js)),tsc --project tests/browser,:)
