# Each target builds what it needs in .venv. Choose the interpreter with: make demo PYTHON=python3.12
PYTHON ?= python3
FLOOR_PYTHON ?= python3.12
JOBS ?= 2
VENV ?= .venv
TESTS ?= not slow and not airflow
BIN := $(VENV)/bin
PYTEST := $(BIN)/pytest -q -n $(JOBS) --dist loadgroup --no-loadscope-reorder

.PHONY: demo test test-slow test-processes test-connect test-airflow test-floor test-runtime test-s3 lint bench test-install java

demo: $(VENV)/.local java  ## Make a book and two models in mshap-demo/, attribute it and write its report
	@$(BIN)/mshap-spark demo

test: $(VENV)/.dev java  ## Real-data tests also need MSHAP_DATA_DIR
	$(PYTEST) -m "$(TESTS)"

test-slow: $(VENV)/.dev java  ## Real portfolios, drift, the optional stages, repeats and older outputs
	$(PYTEST) -m "slow and not processes"

test-processes: $(VENV)/.dev java  ## Killed runs, a standalone cluster, the notebooks and the README's commands
	$(PYTEST) -m "processes and not s3"

test-connect: $(VENV)/.dev java  ## The Spark tests of `make test`, through a Spark Connect server
	$(BIN)/pytest -q -m "spark and not slow and not airflow" --connect

test-airflow: $(VENV)/.dev java $(VENV)-airflow/bin/airflow  ## The DAGs, in a real Airflow
	MSHAP_AIRFLOW=$(abspath $(VENV)-airflow/bin/airflow) $(BIN)/pytest -q -m airflow

test-floor: $(VENV)-floor/.made  ## The tests of `make test`, on the oldest supported versions
	$(VENV)-floor/bin/pytest -q -m "not slow and not airflow"

test-runtime:  ## Install onto Databricks Runtime ML's libraries, and see that none is replaced
	FLOOR_PYTHON=$(FLOOR_PYTHON) bash .ci/runtime-check

test-s3: $(VENV)/.dev java  ## A run that reads and writes a local S3 server. It fetches 700 MB of JARs, once
	$(BIN)/python -m pip install --quiet --constraint constraints.txt 'moto[s3]' flask flask-cors
	$(BIN)/pytest -q -m s3

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/python .ci/serverless.py mshap_spark notebooks

bench: $(VENV)/.bench java  ## Needs MSHAP_DATA_DIR. QUICK=1 gives rough figures sooner
	$(BIN)/python -m benchmarks.kernel $(if $(QUICK),--quick)
	$(BIN)/python -m benchmarks.readers $(if $(QUICK),--quick)
	$(BIN)/python -m benchmarks.job $(if $(QUICK),--quick)
	$(BIN)/python -m benchmarks.routine $(if $(QUICK),--quick)
	$(BIN)/python -m benchmarks.answers $(if $(QUICK),--quick)

test-install: $(VENV)/.dev  ## Run the demo from a wheel and from a git URL, outside the checkout
	PYTHON=$(PYTHON) BUILD="$(abspath $(BIN))/python -m build" bash .ci/install-check

java: $(VENV)/.local  ## Check Java, and fetch Delta's JARs
	@$(BIN)/python -m mshap_spark.spark.java

$(VENV)-airflow/bin/airflow:
	$(PYTHON) -m venv $(VENV)-airflow
	$(VENV)-airflow/bin/python -m pip install --quiet 'apache-airflow==3.3.*' apache-airflow-providers-databricks

$(VENV)-floor/.made: pyproject.toml .ci/floor.txt
	$(FLOOR_PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --constraint .ci/floor.txt --editable '.[dev]'
	$(@D)/bin/python -m pip install --quiet --no-deps pyspark==4.0.0
	@touch $@

$(VENV)/.bench: $(VENV)/.dev
	@$(BIN)/python -m pip install --quiet --constraint constraints.txt shapiq==1.8.0 woodelf-explainer==0.4.8 xper==0.0.86
	@touch $@

$(VENV)/.made:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' \
		|| { echo "mshap-spark needs Python 3.11 or later. Name one with: make PYTHON=python3.12" >&2; exit 1; }
	$(PYTHON) -m venv $(VENV)
	@touch $@

$(VENV)/.local $(VENV)/.dev: $(VENV)/.%: pyproject.toml constraints.txt | $(VENV)/.made
	@$(PYTHON) -m mshap_spark.spark.java --check
	@echo "Installing mshap-spark[$*] into $(VENV). The first time takes a few minutes."
	@$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[$*]'
	@touch $@ $(VENV)/.local  # dev includes local.
