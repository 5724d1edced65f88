# `demo` and `test` install what they need into .venv, from nothing but Python 3.11 or later.
PYTHON ?= python3
BIN := .venv/bin
COMPILE = $(BIN)/python -c 'from cablescale.pipeline.in_process import warm_up; warm_up()'
PROJECT = --quiet --editable '.$(if $(findstring test,$@),[dev])'

.PHONY: demo test lint kernels clean

demo: .venv/.demo
	$(BIN)/cablescale demo --out cablescale-demo

test: .venv/.test
	$(MAKE) --no-print-directory -j2 lint kernels
	OMP_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist loadfile

lint: .venv/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

kernels: .venv/.test
	$(COMPILE)

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=/path/to/it")'
	$(PYTHON) -m venv .venv

# uv installs several times faster; pip takes over where only pip is set up to reach an index.
# The kernels are compiled once, so that no command has to wait for it; for the tests, beside the linters.
.venv/.demo .venv/.test: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet uv
	$(BIN)/uv pip install --python $(BIN)/python --compile-bytecode $(PROJECT) || $(BIN)/python -m pip install $(PROJECT)
	$(BIN)/python -m compileall -q cablescale
	$(if $(findstring demo,$@),$(COMPILE))
	touch $@

clean:
	rm -rf .venv cablescale-demo
