PYTHON ?= python3
export PATH := $(CURDIR)/.venv/bin:$(PATH)

.PHONY: repro so101 paper full test lint pytest ui studies docs interop lowest install

repro: install
	.venv/bin/dvc repro

so101 paper full: install
	ROBOFOT_GRID=$@ .venv/bin/dvc repro

test: install
	@$(MAKE) --no-print-directory -j 2 lint pytest

lint: install
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy
	.venv/bin/lint-imports

pytest: install
	.venv/bin/pytest -n 2 --dist loadgroup --durations 10

ui: install
	.venv/bin/robofot ui

studies: install
	.venv/bin/dvc repro studies/dvc.yaml

docs: install
	NO_MKDOCS_2_WARNING=1 .venv/bin/mkdocs build --strict
	@echo 'Open site/index.html'

interop: install .venv/interop/installed .venv/interop-1.4/installed
	PYTHONPATH=.venv/interop .venv/bin/python interop/check.py
	PYTHONPATH=.venv/interop .venv/bin/python interop/cameras.py
	PYTHONPATH=.venv/interop .venv/bin/python interop/environments.py
	PYTHONPATH=.venv/interop-1.4:.venv/interop .venv/bin/python interop/environments.py
	PYTHONPATH=.venv/interop .venv/bin/python interop/rollouts.py

.venv/interop/installed: interop/requirements.txt
	.venv/bin/python -m pip install --disable-pip-version-check --quiet --no-deps --upgrade --target .venv/interop -r $<
	touch $@

.venv/interop-1.4/installed:
	.venv/bin/python -m pip install --disable-pip-version-check --quiet --no-deps --target $(@D) robosuite==1.4.1
	touch $@

# The tests with every direct dependency at its lower bound. PYTHON should be 3.10.
lowest:
	$(PYTHON) -m venv .venv-lowest
	.venv-lowest/bin/python -m pip install --disable-pip-version-check --quiet uv
	.venv-lowest/bin/uv pip install --quiet --python .venv-lowest --resolution lowest-direct -e '.[test,cluster,ros,zarr]'
	.venv-lowest/bin/pytest -n 2 --dist loadgroup

install: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	@$(if $(wildcard .venv/bin/python),.venv/bin/python,$(PYTHON)) scripts/check_tools.py
	test -x .venv/bin/python || $(PYTHON) -m venv .venv
	.venv/bin/python -m pip install --disable-pip-version-check --quiet -c constraints.txt -e '.[dev]'
	touch $@
