PYTHON ?= python3
BIN := .venv/bin
# Many of the pinned releases need Python 3.11. On 3.10, pip picks the newest that run there.
PINS := torch==2.14.1 torchvision==0.29.1 \
	$(shell $(PYTHON) -c 'import sys; print("-c constraints.txt" * (sys.version_info >= (3, 11)))')
# Put ahead of the environment's own packages, for a second run of the core tests.
TRANSFORMERS_4 := .venv/transformers-4
TRANSFORMERS_4_TESTS := tests/hosts tests/rehearsal tests/checkpoint/test_resume.py tests/test_config.py tests/test_controller.py
OUTSIDE_THE_CORE := benchmarks cli devices distributed examples viewing test_docs.py test_packaging.py test_recipes_page.py
CORE_TESTS := tests $(addprefix --ignore=tests/,$(OUTSIDE_THE_CORE))
TWO_RANK_TEST := tests/cli/test_run_on_two_ranks.py
# An environment with the oldest Python and libraries that pyproject.toml allows.
FLOOR := .venv-floor
MICROMAMBA ?= micromamba
PIP_INSTALL := -m pip install -qq --disable-pip-version-check --no-compile
INSTALL := $(BIN)/python $(PIP_INSTALL)
PYTEST := $(BIN)/python -m pytest -q -n 2 --dist worksteal
FLOOR_PYTEST := EXPECTED_TORCH=2.6 EXPECTED_TRANSFORMERS=4.57 $(FLOOR)/bin/python -m pytest -q
# A machine with a GPU has a torch of its own and may have no network, so the targets for one install nothing.
GPU_PYTHON := PYTHONUNBUFFERED=1 PYTHONPATH="$(CURDIR)/src:$(CURDIR)/tests$${PYTHONPATH:+:$$PYTHONPATH}" $(PYTHON)
FLAGS :=

# Without cached bytecode, every process that a test starts compiles torch and transformers again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo check test test-floor lint test-gpu cost-gpu paper-gpu

demo: .venv/examples.installed
	@$(BIN)/python examples/demo.py

check: lint
	$(PYTEST) -m "not slow" $(CORE_TESTS)

test: lint $(TRANSFORMERS_4).installed test-floor
	$(PYTEST)
	PYTHONPATH=$(CURDIR)/$(TRANSFORMERS_4) EXPECTED_TRANSFORMERS=4.57 $(PYTEST) $(TRANSFORMERS_4_TESTS)

test-floor: $(FLOOR)/installed
	$(FLOOR_PYTEST) -n 2 --dist worksteal $(CORE_TESTS)
	$(FLOOR_PYTEST) $(TWO_RANK_TEST)

test-gpu:
	PYTEST_DISABLE_PLUGIN_AUTOLOAD=1 $(GPU_PYTHON) -m pytest -p gpu_session -c pyproject.toml tests/devices \
		-o addopts= -o faulthandler_timeout=240 --tb=short --disable-warnings $(FLAGS)

cost-gpu:
	$(GPU_PYTHON) -m benchmarks.llama_cost $(FLAGS)

paper-gpu:
	$(GPU_PYTHON) -m benchmarks.paper --grids fast --output_dir runs/gpu/paper $(FLAGS)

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

$(FLOOR)/bin/python:
	@command -v $(MICROMAMBA) >/dev/null || { \
		echo "The tests on torch 2.6 need micromamba, which was not found. Install it, or set MICROMAMBA to its path."; \
		echo "'make check' runs without it."; exit 1; } >&2
	$(MICROMAMBA) create --quiet --yes --prefix $(CURDIR)/$(FLOOR) --override-channels --channel conda-forge \
		python=3.10 'pytorch=2.6.0=cpu_generic*' pip

$(FLOOR)/installed: pyproject.toml .ci/floor-requirements.txt | $(FLOOR)/bin/python
	$(FLOOR)/bin/python $(PIP_INSTALL) -e . -r .ci/floor-requirements.txt
	touch $@
