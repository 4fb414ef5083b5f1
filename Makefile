# Every target makes the virtual environment that it needs.
PYTHON ?= python3
VENV ?= .venv
EXTRAS ?= test
BIN := $(VENV)/bin
comma := ,
STAMP := $(VENV)/.installed-$(subst $(comma),-,$(EXTRAS))

.PHONY: demo test test-kernels lint bench clean

demo: $(STAMP)
	$(BIN)/gnss-tomo demo --out demo

test: $(STAMP)
	$(BIN)/pytest -q -n 2 --dist loadfile

test-kernels: $(STAMP)
	$(BIN)/cmake -S . -B build
	$(BIN)/cmake --build build --parallel 2
	$(BIN)/ctest --test-dir build --output-on-failure

lint: $(STAMP)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(STAMP)
	$(BIN)/pytest -q bench

clean:
	rm -rf $(VENV) build demo dist

$(STAMP): pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable ".[$(EXTRAS)]"
	touch $@
