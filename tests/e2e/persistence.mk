# The long form of the crash tests. `make e2e` runs a few rounds of each.

.PHONY: crash-test

TEST_PACKAGES += python3-xxhash

crash-test: ## Kill the daemon 400 times under write load and check what comes back (CRASH_SEED=n)
	@$(SETUP) $(BUILD_PACKAGES) $(TEST_PACKAGES)
	@$(MAKE) $(PARALLEL) all
	@CRASH_ROUNDS=80 $(MAKE) e2e TESTS=tests/e2e/test_persistence_crashes.py ARGS=-rP
