PYTHON ?= python3
BIN := .venv/bin
# Many of the pinned releases need Python 3.11. On 3.10, pip picks the newest that run there.
PINS := torch==2.14.1 torchvision==0.29.1 \
	$(shell $(PYTHON) -c 'import sys; print("-c constraints.txt" * (sys.version_info >= (3, 11)))')
# Put ahead of the environment's own packages, for a second run of the core tests.
TRANSFORMERS_4 := .venv/transformers-4
TRANSFORMERS_4_TESTS := tests/hosts tests/checkpoint/test_resume.py tests/test_config.py tests/test_controller.py
CORE_TESTS := $(addprefix tests/,checkpoint ending hosts measuring policies rate weights test_config.py test_controller.py)
INSTALL := $(BIN)/python -m pip install -qq --disable-pip-version-check --no-compile
PYTEST := $(BIN)/python -m pytest -q -n 2 --dist worksteal

# Without cached bytecode, every process that a test starts compiles torch and transformers again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo check test lint

demo: .venv/examples.installed
	@$(BIN)/python examples/demo.py

check: lint
	$(PYTEST) -m "not slow" $(CORE_TESTS)

test: lint $(TRANSFORMERS_4).installed
	$(PYTEST)
	PYTHONPATH=$(CURDIR)/$(TRANSFORMERS_4) EXPECTED_TRANSFORMERS=4.57 $(PYTEST) $(TRANSFORMERS_4_TESTS)

lint: .venv/dev.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(BIN)/python:
	@$(PYTHON) -m venv .venv

.venv/examples.installed .venv/dev.installed: .venv/%.installed: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing into .venv, which takes a few minutes."
	@$(INSTALL) -e '.[$*]' $(PINS)
	@touch $@

$(TRANSFORMERS_4).installed: | $(BIN)/python
	$(INSTALL) --upgrade --no-deps --target $(TRANSFORMERS_4) \
		transformers==4.57.6 huggingface_hub==0.36.2 tokenizers==0.22.2 datasets==4.0.0 peft==0.17.1
	touch $@
