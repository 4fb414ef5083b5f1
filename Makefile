# Every target makes the virtual environment that it needs.
PYTHON ?= python3
VENV ?= .venv
EXTRAS ?= test
DATA ?= ../shared/data
BIN := $(VENV)/bin
comma := ,
PLAIN_STAMP := $(VENV)/.installed
STAMP := $(VENV)/.installed-$(subst $(comma),-,$(EXTRAS))
DOCS_STAMP := $(VENV)/.installed-docs
CUDA_STAMP := $(VENV)/.installed-cuda

.PHONY: demo docs test test-ptx test-kernels lint bench bench-runs bench-ledger accuracy clean

demo: $(PLAIN_STAMP)
	$(BIN)/gnss-tomo demo --out demo

# The examples save their pictures beside themselves, so they run from a copy.
docs: $(DOCS_STAMP)
	rm -rf build/manual build/html && mkdir -p build/manual
	cp -r README.md CONTRIBUTING.md CITATION.cff docs docs/site/*.rst examples build/manual
	$(BIN)/sphinx-build --quiet --fail-on-warning --conf-dir docs/site build/manual build/html

test: $(STAMP)
	$(BIN)/pytest -q -n 2 --dist loadfile

# It needs the CUDA libraries and a C++ compiler, but no GPU.
test-ptx: $(STAMP) $(CUDA_STAMP)
	$(BIN)/pytest -q -n 2 --ptx tests/compute/cuda/test_parity.py tests/ptx

test-kernels: $(STAMP)
	$(BIN)/cmake -S . -B build
	$(BIN)/cmake --build build --parallel 2
	$(BIN)/ctest --test-dir build --output-on-failure

lint: $(STAMP)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# ASTRA is under the GPL, so it is only ever a baseline here, and not a dependency.
bench: RELEASE ?= 712d3d0
bench: $(STAMP)
	$(BIN)/pip install --quiet astra-toolbox
	$(BIN)/pytest -q bench -p no:cacheprovider --benchmark-quiet
	$(BIN)/python -m bench.art_family
	$(BIN)/python -m bench.limits
	mkdir -p build/release && git archive $(RELEASE) gnss_tomo_gpu | tar -xC build/release
	$(BIN)/python -m bench.against_release . build/release design idw

bench-runs: $(STAMP)
	$(BIN)/python -m bench.resources $(wildcard $(DATA))
	$(BIN)/python -m bench.small_files

bench-ledger: $(STAMP) $(CUDA_STAMP)
	$(BIN)/python -m bench.ledger $(DATA)/..

accuracy: $(STAMP)
	$(BIN)/python -m bench.compare_methods $(DATA)

clean:
	rm -rf $(VENV) build demo dist

$(PLAIN_STAMP): pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable .
	touch $@

$(STAMP): pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable ".[$(EXTRAS)]"
	touch $(PLAIN_STAMP) $@

$(DOCS_STAMP): pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable ".[docs]"
	touch $(PLAIN_STAMP) $@

$(CUDA_STAMP): $(STAMP)
	$(BIN)/pip install --quiet --editable ".[test,$(or $(findstring cuda12,$(EXTRAS)),cuda13)]"
	touch $@
