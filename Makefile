# Each target sets up what it needs in $(VENV), with the versions in $(CONSTRAINTS).
# On a Python too new for them, `make demo CONSTRAINTS=` takes the latest instead.
PYTHON ?= python3
VENV ?= .venv
CONSTRAINTS ?= constraints.txt
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet $(addprefix --constraint ,$(CONSTRAINTS))

.PHONY: demo test lint constraints test-lowest

demo: $(VENV)/.installed
	$(BIN)/vbwmm demo --overwrite

test: $(VENV)/.installed-dev
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# Pin the latest versions. Use the oldest supported Python, whose choice suits the newer ones.
constraints:
	rm -rf build/latest
	$(MAKE) build/latest/.installed-dev VENV=build/latest CONSTRAINTS=
	build/latest/bin/python -m pip freeze --exclude-editable >build/latest/frozen.txt
	mv build/latest/frozen.txt constraints.txt

# The tests, with every dependency at its lower bound. This needs Python 3.11.
test-lowest: build/lowest.txt
	$(MAKE) test VENV=build/lowest CONSTRAINTS=$<

# The oldest s3fs needs an older boto3, for which pip would search release by release.
build/lowest.txt: pyproject.toml
	mkdir -p build
	sed -nE '/^dependencies/,/^dev /s/^[^"#]*"([a-z0-9-]+)[][a-z]*>=([0-9.]+)".*/\1==\2/p' $< >$@
	echo 'boto3<1.42' >>$@

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml $(CONSTRAINTS) | $(BIN)/python
	$(INSTALL) --editable .
	touch $@

$(VENV)/.installed-dev: pyproject.toml $(CONSTRAINTS) | $(BIN)/python
	$(INSTALL) --editable '.[dev]'
	touch $@ $(VENV)/.installed
