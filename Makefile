# `demo`, `check` and `test` install what they need into .venv, from nothing but Python 3.11 or later.
PYTHON ?= python3
BIN := .venv/bin
KERNEL_SOURCES := $(wildcard cablescale/filtering/kernels/*.py) cablescale/filtering/design.py \
	$(shell grep -rlE --include='*.py' '^(import numba|from cablescale\.(detection\.compiling|filtering\.kernels\.lanes) )' cablescale)
# Its name ends as those of numba's files do, so that it is deleted with them.
COMPILED := cablescale/__pycache__/kernels.nbs
COMPILE = find cablescale -name '*.nb?' -delete \
	&& $(BIN)/python -c 'from cablescale.pipeline.tasks.compiling import warm_up; warm_up()' \
	&& mkdir -p $(dir $(COMPILED)) && touch $(COMPILED)
# Zarr and Hypothesis have plugins that no test needs, and pytest would rewrite their asserts in every process.
PYTEST = OMP_NUM_THREADS=1 $(BIN)/pytest -q --disable-plugin-autoload -p xdist -n 2 --dist loadgroup --no-loadscope-reorder
PROJECT = --quiet --editable '.$(if $(findstring test,$@),[dev])'

# Most modules of the test tools are never imported. Python compiles the others as it meets them, and must keep them.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo check test lint kernels floors clean

demo: .venv/.demo
	$(BIN)/cablescale demo --out cablescale-demo

check: .venv/.test
	$(MAKE) --no-print-directory -j2 lint kernels
	$(PYTEST) -m 'not slow'

test: .venv/.test
	$(MAKE) --no-print-directory -j2 lint kernels
	$(PYTEST)

lint: .venv/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy

# numba's cache misses an edit to what a kernel calls, and a stale kernel can crash. So all are compiled again after an
# edit to any.
kernels: $(COMPILED)
$(COMPILED): $(KERNEL_SOURCES) | .venv/.test
	$(COMPILE)

# The lowest version of each dependency that pyproject.toml allows, in an environment of its own: every kernel compiles,
# the demo runs, and so do the tests that lean hardest on each library. `make floors FLOOR_TESTS=tests` runs them all.
FLOORS := .venv-floors
FLOOR_TESTS ?= tests/formats tests/sources $(wildcard tests/detection/*/test_twins.py) tests/pipeline/tasks/test_compiling.py \
	tests/archive/formats tests/archive/reading tests/archive/test_s3.py \
	tests/catalog/stored/test_exports.py tests/pipeline/executor/test_cluster.py
# This one cuts a file at a fixed byte, and an older HDF5 writes other things there.
NOT_AT_FLOORS := tests/archive/formats/hdf5/test_hdf5.py::test_a_truncated_file_that_has_lost_its_coordinates_says_so
floors: export NUMBA_CACHE_DIR = $(abspath $(FLOORS))/numba
floors: $(FLOORS)/.installed
	$(FLOORS)/bin/cablescale demo --quiet --out $(FLOORS)/demo
	OMP_NUM_THREADS=1 $(FLOORS)/bin/pytest -q --disable-warnings --deselect $(NOT_AT_FLOORS) $(FLOOR_TESTS)

# The test tools have no floors, so they are resolved afterwards, around the versions that are pinned first.
$(FLOORS)/.installed: pyproject.toml
	$(PYTHON) -m venv --clear $(FLOORS)
	$(FLOORS)/bin/python -m pip install --quiet uv
	$(FLOORS)/bin/uv pip compile --quiet --python $(FLOORS)/bin/python --resolution lowest-direct \
		$(addprefix --extra ,vendor seismic s3 hpc) --output-file $(FLOORS)/lowest.txt pyproject.toml
	$(FLOORS)/bin/uv pip install --quiet --python $(FLOORS)/bin/python --constraint $(FLOORS)/lowest.txt --editable '.[dev]'
	touch $@

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=/path/to/it")'
	$(PYTHON) -m venv .venv

# uv installs several times faster; pip takes over where only pip is set up to reach an index.
# The kernels are compiled once, so that no command has to wait for it; for the tests, beside the linters.
.venv/.demo .venv/.test: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet uv
	$(BIN)/uv pip install --python $(BIN)/python $(if $(findstring demo,$@),--compile-bytecode) $(PROJECT) \
		|| $(BIN)/python -m pip install $(PROJECT)
	$(BIN)/python -m compileall -q cablescale
	$(if $(findstring demo,$@),$(COMPILE))
	touch $@

clean:
	rm -rf .venv $(FLOORS) cablescale-demo
