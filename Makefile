# The targets first set up a virtual environment, so Python 3.11+ and make are all it takes.
PYTHON ?= python3
VENV ?= .venv
BIN = $(abspath $(VENV))/bin
# The workers fill the cores, and BLAS's own threads would only compete with them.
PYTEST = OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -n auto --maxprocesses 4 --dist worksteal
BENCHMARKS = everyday r_peers posteriors samplers many_traits speed kernel batches scale startup \
	mclt hierarchical lls reading coverage marginal_likelihood false_alarms

.PHONY: demo test test-slow test-exhaustive test-versions lint reference bench bench-gpu

demo: $(VENV)/.with-core
	$(BIN)/latentzoo fit data/house_votes.csv --classes 1-6 --exclude party --sample --out demo-output

test: $(VENV)/.with-test
	$(PYTEST) -m "not slow"

test-slow: $(VENV)/.with-test
	$(PYTEST) -m "slow and not exhaustive"

test-exhaustive: $(VENV)/.with-test
	$(PYTEST) -m exhaustive

# The tests that lean most on the versions of JAX, ArviZ and pandas.
test-versions: $(VENV)/.with-test
	$(PYTEST) -m "not slow" tests/data tests/api/test_released.py tests/inference/test_export.py \
		tests/inference/test_storage.py tests/inference/test_devices.py tests/inference/test_local_rows.py \
		tests/inference/test_hmc.py tests/inference/test_relabelling.py \
		tests/inference/test_nuts.py tests/models/test_models.py tests/models/test_constraints.py \
		tests/models/test_extensions.py tests/models/test_longitudinal.py tests/models/test_interpreter.py

# mypy and import-linter cannot follow the mapping of folders in pyproject.toml, so they get the
# package as it is installed.
lint: $(VENV)/.with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	rm -rf build/lint && mkdir -p build/lint
	cp -R api build/lint/latentzoo
	cp -R data backend models inference analysis build/lint/latentzoo
	cd build/lint && $(BIN)/mypy --config-file ../../pyproject.toml --cache-dir ../../.mypy_cache latentzoo
	cd build/lint && $(BIN)/lint-imports ../../pyproject.toml --no-cache

reference: $(VENV)/.with-core
	$(BIN)/python docs/make_reference.py

bench: $(VENV)/.with-bench
	set -e; for name in $(BENCHMARKS); do $(BIN)/python -m benchmarks.$$name; done

# This one installs nothing, and so needs no network: $(PYTHON) must have latentzoo and JAX for CUDA.
bench-gpu:
	$(PYTHON) -m benchmarks.gpu

$(VENV)/.with-%: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".$(if $(filter core,$*),,[$*])"
	touch $@
