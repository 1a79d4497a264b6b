# Compares this build with release 1.0.0, which it builds from git's history. See docs/development.md.

OLD_COMMIT := 0737f15fa16f7f23227159876292a0416ebac52c
OLD_TREE := build/1.0.0
OLD_MAKE = $(MAKE) -C $(OLD_TREE) VARIANT=debug OUT=build CFLAGS=-g0
HAS_OLD_COMMIT = $(shell git cat-file -e $(OLD_COMMIT) 2>/dev/null && echo yes)

.PHONY: test-upgrade old-binary old-deb

test-upgrade: ## Install what is missing, then check that the replies, files and settings of 1.0.0 still hold
	@$(SETUP) $(BUILD_PACKAGES) python3-pytest python3-pytest-xdist openssl
	@$(MAKE) $(PARALLEL) all old-binary
	@PYTHONPATH=tests/e2e $(MAKE) e2e E2E_TESTS=tests/upgrade ARGS=$(call quoted,-rfEs $(ARGS))

# Without the commit these build nothing, and the tests that need them are skipped.
old-binary:
	+@$(if $(HAS_OLD_COMMIT),$(MAKE) -s $(OLD_TREE)/Makefile && $(OLD_MAKE) all)

old-deb: old-binary
	+@$(if $(HAS_OLD_COMMIT),ls $(OLD_TREE)/build/*.deb >/dev/null 2>&1 || $(OLD_MAKE) deb-package)

$(OLD_TREE)/Makefile:
	@rm -rf $(OLD_TREE) $(OLD_TREE).partial && mkdir -p $(OLD_TREE).partial
	@git archive $(OLD_COMMIT) | tar -x -C $(OLD_TREE).partial
	@mv $(OLD_TREE).partial $(OLD_TREE)
