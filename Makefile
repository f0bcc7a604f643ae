# Each target makes its virtual environment on demand, so one command is the whole set-up.
VENV ?= .venv
PYTHON ?= python3
BIN := $(VENV)/bin
BENCHMARKS := against_msm aging_gradient valuation long_term_care scale_fits valuation_scale policies large_posteriors pymc_models aging_costs experience durations

.PHONY: demo test test-slow test-lowest lint docs case-studies case-studies-quick bench validate

demo: $(VENV)/.installed
	"$(BIN)/msestimate" demo

test: $(VENV)/.installed-dev
	"$(BIN)/pytest" -n 2 --dist loadfile -m "not slow" $(TESTS)

test-slow: $(VENV)/.installed-dev
	"$(BIN)/pytest" -n 2 -m slow --dist loadfile $(TESTS)

lint: $(VENV)/.installed-dev
	"$(BIN)/ruff" check .
	"$(BIN)/ruff" format --check .
	"$(BIN)/mypy"
	"$(BIN)/lint-imports"

docs: $(VENV)/.installed-docs
	"$(BIN)/mkdocs" build --strict

case-studies: $(VENV)/.installed
	"$(BIN)/python" case_studies/rebuild.py

case-studies-quick: $(VENV)/.installed-dev
	"$(BIN)/pytest" case_studies

# pip cannot choose the lowest versions, so uv does. The tools of the tests stay at their newest.
test-lowest: override VENV := .venv-lowest
test-lowest:
	$(MAKE) $(VENV)/.installed-dev VENV=$(VENV)
	"$(VENV)/bin/python" -m pip install --disable-pip-version-check uv
	"$(VENV)/bin/uv" pip compile --quiet --python "$(VENV)" --resolution lowest-direct --extra dask \
		--extra formats --output-file "$(VENV)/lowest.txt" pyproject.toml
	"$(VENV)/bin/python" -m pip install --disable-pip-version-check --requirement "$(VENV)/lowest.txt"
	$(MAKE) test VENV=$(VENV)

bench: $(VENV)/.installed
	@missed=0; for script in $(BENCHMARKS); do "$(BIN)/python" benchmarks/$$script.py || missed=1; done; exit $$missed

validate: test-slow
	"$(BIN)/pytest" -rP validation
	PYTHONPATH=tests/support "$(BIN)/python" validation/evidence.py --workers 2
	PYTHONPATH=tests/support "$(BIN)/python" validation/valuation_errors.py
	PYTHONPATH=tests/support "$(BIN)/python" validation/discrete_errors.py
	PYTHONPATH=tests/support "$(BIN)/python" validation/trend_backtest.py

# pip is the last thing that venv installs, so an environment that failed halfway is made again.
$(BIN)/pip:
	@"$(PYTHON)" -c 'import sys; sys.exit(sys.version_info < (3, 11))' || { \
		echo "msestimate needs Python 3.11 or later, and '$(PYTHON)' is missing or older." >&2; \
		echo "Name another, as in: make $(MAKECMDGOALS) PYTHON=python3.13" >&2; \
		exit 1; }
	"$(PYTHON)" -m venv "$(VENV)"

$(VENV)/.installed: pyproject.toml | $(BIN)/pip
	"$(BIN)/python" -m pip install --disable-pip-version-check --editable .
	@touch "$@"

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/pip
	"$(BIN)/python" -m pip install --disable-pip-version-check --editable ".[dev]"
	@touch "$@" "$(VENV)/.installed"

$(VENV)/.installed-docs: pyproject.toml | $(BIN)/pip
	"$(BIN)/python" -m pip install --disable-pip-version-check --editable ".[docs]"
	@touch "$@" "$(VENV)/.installed"
