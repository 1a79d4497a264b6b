# A long run against a full cache. docs/development.md says what it checks.

SOAK_SECONDS ?= 600

MYPY_FILES += $(wildcard tests/soak/*.py)

.PHONY: soak

soak: ## Mix all protocols, types and scripts on a full cache, and check every value and the memory (SOAK_SECONDS=600)
	@$(SETUP) $(BUILD_PACKAGES) python3
	@$(MAKE) $(PARALLEL) all
	@$(TEST_PREFIX) $(PYTHON) tests/soak/soak.py $(MAYFLY_BINARY) $(SOAK_SECONDS) $(ARGS)
