PYTHON ?= python3
VENV ?= .venv
# Packages are compiled to bytecode as they are first used, which is far quicker than compiling them all.
WITH := env -u PYTHONDONTWRITEBYTECODE OPENBLAS_NUM_THREADS=1
RUN := $(WITH) $(VENV)/bin/python
INSTALL := -m pip install --quiet --disable-pip-version-check --no-compile
TESTS := -m pytest -q -n 4 --dist worksteal

.PHONY: demo test check test-long test-ray test-wheel test-floors fuzz bench tables coverage schedules scoreboard

demo: $(VENV)/.broker
	@$(RUN) -m rtvol demo

# The short demo compiles the kernels while the tests' packages install.
test: $(VENV)/.broker
	$(RUN) -m rtvol demo --seconds 0.1 > /dev/null & $(MAKE) --no-print-directory $(VENV)/.test && wait $$!
	$(RUN) $(TESTS)

check: $(VENV)/.test
	$(RUN) -m ruff check .
	$(RUN) -m ruff format --check .
	$(RUN) -m mypy

test-long: $(VENV)/.test
	$(RUN) -m pytest -q -s -m long

# Ray probes cloud metadata addresses, so it gets a network that has only loopback.
test-ray: $(VENV)/.test $(VENV)/.ray
	unshare --net --map-root-user sh -c 'ip link set lo up && $(RUN) -m pytest -q -m ray'

# The README's and the docs' examples, against a wheel in an environment of its own.
test-wheel: $(VENV)/.test
	rm -rf build dist && $(RUN) -m build --wheel && $(PYTHON) -m venv build/venv
	build/venv/bin/python $(INSTALL) "$$(echo dist/*.whl)[broker,calendars,notebook]"
	RTVOL_PYTHON=$(CURDIR)/build/venv/bin/python $(RUN) -m pytest -q tests/test_docs.py

test-floors:
	rm -rf build && $(PYTHON) -m venv build/venv && $(PYTHON) .ci/floors.py > build/floors.txt
	build/venv/bin/python $(INSTALL) --constraint build/floors.txt --editable '.[test]'
	$(WITH) NUMBA_CACHE_DIR=$(CURDIR)/build/kernels build/venv/bin/python $(TESTS)

fuzz: $(VENV)/.test
	RTVOL_HYPOTHESIS=fuzz $(RUN) -m pytest -q -n 2 -k fuzz --timeout 3600

bench: $(VENV)/.test $(VENV)/.bench
	$(RUN) -m benchmarks

scoreboard: $(VENV)/.scoreboard
tables coverage schedules scoreboard: $(VENV)/.broker
	$(RUN) -m validation.$@

$(VENV)/bin/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "rtvol needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

# One marker for each extra that has been installed.
.PRECIOUS: $(VENV)/.%
$(VENV)/.%: pyproject.toml | $(VENV)/bin/python
	$(RUN) $(INSTALL) --editable '.[$*]'
	@touch $@
