PYTHON ?= python3
VENV ?= .venv
RUN := OPENBLAS_NUM_THREADS=1 $(VENV)/bin/python

.PHONY: demo test check test-long test-ray test-wheel fuzz bench tables coverage scoreboard

demo: $(VENV)/.broker
	@$(RUN) -m rtvol demo

# The short demo compiles the kernels once, before two test processes would each do so.
test: $(VENV)/.test
	$(RUN) -m rtvol demo --seconds 0.1 > /dev/null
	$(RUN) -m pytest -q -n 2 --dist worksteal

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
	build/venv/bin/pip install --quiet "$$(echo dist/*.whl)[broker,calendars]" pandas
	RTVOL_PYTHON=$(CURDIR)/build/venv/bin/python $(RUN) -m pytest -q tests/test_docs.py

fuzz: $(VENV)/.test
	RTVOL_HYPOTHESIS=fuzz $(RUN) -m pytest -q -n 2 -k fuzz --timeout 3600

bench: $(VENV)/.test $(VENV)/.bench
	$(RUN) -m benchmarks

tables coverage scoreboard: $(VENV)/.broker
	$(RUN) -m validation.$@

$(VENV)/bin/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "rtvol needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

# One marker for each extra that has been installed.
.PRECIOUS: $(VENV)/.%
$(VENV)/.%: pyproject.toml | $(VENV)/bin/python
	$(RUN) -m pip install --quiet --disable-pip-version-check --editable '.[$*]'
	@touch $@
