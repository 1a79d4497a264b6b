# Compares this build with each release, which it builds from git's history. See docs/development.md.

COMMIT_OF_1.0.0 := 0737f15fa16f7f23227159876292a0416ebac52c
COMMIT_OF_1.1.0 := 996a7537a5681735f4a7d39664243aba908e7beb
RELEASES := 1.0.0 1.1.0

OLD_RELEASE ?= 1.0.0
OLD_COMMIT = $(COMMIT_OF_$(OLD_RELEASE))
OLD_TREE = build/$(OLD_RELEASE)
OLD_MAKE = $(MAKE) -C $(OLD_TREE) VARIANT=debug OUT=build CFLAGS=-g0
HAS_OLD_COMMIT = $(shell git cat-file -e $(OLD_COMMIT) 2>/dev/null && echo yes)

.PHONY: test-upgrade test-upgrade-from old-binary old-deb

test-upgrade: ## Install what is missing, then check that the replies, files and settings of the RELEASES still hold
	@$(SETUP) $(BUILD_PACKAGES) python3-pytest python3-pytest-xdist openssl
	@for release in $(RELEASES); do $(MAKE) test-upgrade-from OLD_RELEASE=$$release || exit; done

test-upgrade-from:
	@$(MAKE) $(PARALLEL) all old-binary
	@OLD_RELEASE=$(OLD_RELEASE) PYTHONPATH=tests/e2e $(MAKE) e2e E2E_TESTS=tests/upgrade ARGS=$(call quoted,-rfEs $(ARGS))

# Without the commit these build nothing, and the tests that need them are skipped.
old-binary:
	+@$(if $(HAS_OLD_COMMIT),$(MAKE) -s $(OLD_TREE)/Makefile && $(OLD_MAKE) all)

old-deb: old-binary
	+@$(if $(HAS_OLD_COMMIT),ls $(OLD_TREE)/build/*.deb >/dev/null 2>&1 || $(OLD_MAKE) deb-package)

$(OLD_TREE)/Makefile:
	@rm -rf $(OLD_TREE) $(OLD_TREE).partial && mkdir -p $(OLD_TREE).partial
	@git archive $(OLD_COMMIT) | tar -x -C $(OLD_TREE).partial
	@mv $(OLD_TREE).partial $(OLD_TREE)
