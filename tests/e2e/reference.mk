# The tables of docs/commands.md come from the tables in src/command. test_reference.py fails when they differ.

.PHONY: reference

MYPY_FILES += tests/e2e/reference.py

reference: all ## Rewrite the command tables in docs/commands.md
	$(PYTHON) tests/e2e/reference.py $(MAYFLY_BINARY)
