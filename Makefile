# Each target installs what it needs into .venv, once.
PYTHON ?= python3
BIN := .venv/bin
PYTEST := $(BIN)/python -m pytest -q -n auto --maxprocesses 4

.PHONY: demo test test-slow lint docs notebooks wheel

demo: .venv/demo.done
	@$(BIN)/python examples/demo.py

test: .venv/test.done
	$(PYTEST) -m "not slow"

test-slow: .venv/test.done
	$(PYTEST) -m slow

lint: .venv/dev.done
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/dev.done
	$(BIN)/sphinx-build -q -W --keep-going docs docs/_build/html

# Rewrites the stored output of the notebooks.
notebooks: .venv/test.done
	TQDM_DISABLE=1 PATH="$(CURDIR)/$(BIN):$$PATH" jupyter-execute --inplace examples/*.ipynb

wheel: .venv/dev.done
	rm -rf dist
	$(BIN)/python -m build --wheel
	PYTHON=$(PYTHON) .ci/check-install dist/*.whl

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/demo.done: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

.venv/test.done: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e '.[test]'
	touch .venv/demo.done $@

.venv/dev.done: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e '.[dev]'
	touch .venv/demo.done .venv/test.done $@
