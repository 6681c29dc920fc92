PYTHON ?= python3
VENV ?= .venv

BIN := $(VENV)/bin
# An editable install points at one checkout, so a shared VENV keeps stamps for that one only.
CHECKOUT := $(firstword $(shell pwd -P | cksum))
RUNTIME := $(VENV)/.jaxfa-$(CHECKOUT)-runtime
DEV := $(VENV)/.jaxfa-$(CHECKOUT)-dev
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --editable
# The tests of one file share compiled programs, so they stay on one worker.
PYTEST := $(BIN)/python -m pytest -n 2 --dist loadfile --no-loadscope-reorder

# The newest Python at hand, if it is newer than $(PYTHON), and what is tested on it.
NEWEST := $(shell $(PYTHON) .ci/newest_python.py)
QUICK := tests/results/test_saving.py tests/numerics/test_processes.py \
	tests/bayes/test_arviz.py

# What is tested with every dependency at its floor: some use of each.
FLOORS := tests/results/test_saving.py tests/results/test_formulas.py tests/results/test_frozen.py \
	'tests/test_docs.py::test_page_runs[README.md]' tests/data/test_table.py \
	tests/bayes/test_arviz.py::test_draws_are_labelled_and_summarised \
	tests/exploratory/test_minibatch.py::test_an_iterator_is_read_once \
	tests/plot/test_models.py::test_loadings_and_their_intervals \
	tests/test_sklearn.py::test_a_grid_search_over_a_pipeline_finds_the_true_model

.PHONY: demo test lint other-venvs floors-venv newest-venv test-floors test-newest test-slow bench docs

demo: $(RUNTIME)
	$(BIN)/python examples/athletes.py

# The other environments are installed on the core that the linters leave idle.
test:
	$(MAKE) --jobs 2 lint other-venvs
	$(PYTEST)
	$(MAKE) --old-file floors-venv --old-file newest-venv test-floors test-newest

other-venvs:
	$(MAKE) floors-venv
	$(MAKE) newest-venv

floors-venv:
	test -x $(VENV)-floors/bin/pip || $(PYTHON) -m venv $(VENV)-floors
	$(PYTHON) .ci/floors.py > $(VENV)-floors/constraints.txt
	$(VENV)-floors/bin/pip install --quiet --disable-pip-version-check --no-compile \
		--constraint $(VENV)-floors/constraints.txt --editable '.[arviz,plot,sklearn]' \
		pytest pytest-timeout pytest-xdist

# Old libraries use what their own, newer dependencies have deprecated.
test-floors: floors-venv
	$(VENV)-floors/bin/python -m pytest -n 2 --dist loadfile -W ignore::DeprecationWarning $(FLOORS)

newest-venv:
ifneq ($(NEWEST),)
	test -x $(VENV)-newest/bin/pip || $(NEWEST) -m venv $(VENV)-newest
	$(VENV)-newest/bin/pip install --quiet --disable-pip-version-check --no-compile --editable \
		'.[arviz,plot]' pytest pytest-timeout pytest-xdist
endif

test-newest: newest-venv
ifeq ($(NEWEST),)
	@echo "No newer Python was found."
else
	$(VENV)-newest/bin/python -m pytest -n 2 --dist loadfile $(QUICK)
endif

lint: $(DEV)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy jaxfa
	$(BIN)/lint-imports

test-slow: $(DEV)
	$(PYTEST) -m slow

docs: $(RUNTIME)
	$(INSTALL) '.[docs]'
	$(BIN)/mkdocs build --strict

bench: $(RUNTIME)
	$(INSTALL) '.[bench]'
	$(BIN)/python -m bench $(PARTS)

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(RUNTIME): pyproject.toml | $(BIN)/pip
	$(INSTALL) '.[plot]'
	@rm -f $(VENV)/.jaxfa-*
	@touch $@

$(DEV): pyproject.toml | $(BIN)/pip
	$(INSTALL) '.[plot,dev]'
	@rm -f $(VENV)/.jaxfa-*
	@touch $(RUNTIME) $@
