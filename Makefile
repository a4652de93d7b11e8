PYTHON ?= python3
BIN := .venv/bin
READY := .venv/ready
MINUTES ?= 20

.PHONY: demo test soak lint minimum generated docs examples gallery

demo: $(READY)
	mkdir -p out
	$(BIN)/msgen run nls_transport --members 32 --seed 0 --check --out out/nls_transport.nc --overwrite
	$(BIN)/msgen run nls_dispersion --members 32 --seed 0 --check --out out/nls_dispersion.nc --overwrite

test: .venv/ready
	$(BIN)/pytest -q -n auto

soak: .venv/ready
	PYTHONPATH=tests $(BIN)/python -m net.soak --minutes $(MINUTES) $(if $(SEED),--seed $(SEED)) $(if $(CASE),--case "$(CASE)")

lint: .venv/ready
	$(BIN)/ruff check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

PINS := import tomllib; \
	project = tomllib.load(open("pyproject.toml", "rb"))["project"]; \
	extras = project["optional-dependencies"]; \
	print(*(d.replace(">=", "==") for d in project["dependencies"] + extras["zarr"] + extras["dask"]))

# The tests that lean most on other libraries: those of tables, storage, clusters and figures.
ON_MINIMUM := $(wildcard tests/*/test_*tables*.py tests/*/test_*tabulated*.py) \
	$(patsubst %,tests/runtime/test_%.py,files format names reading resume exit cluster widths) \
	tests/cli/test_plots.py tests/cli/test_selections.py

minimum:
	$(PYTHON) -m venv .venv-minimum
	.venv-minimum/bin/pip install --quiet --editable . pytest hypothesis $$($(PYTHON) -c '$(PINS)')
	$(MAKE) demo BIN=.venv-minimum/bin READY=
	MSGEN_CACHE=$(CURDIR)/.venv-minimum/cache/tests .venv-minimum/bin/pytest -q $(ON_MINIMUM)

generated: .venv/ready
	$(BIN)/msgen generate nls_transport --out generated --overwrite
	$(BIN)/msgen generate nls_dispersion --out generated --overwrite

docs: .venv/ready-for-docs
	$(BIN)/mkdocs build --strict

examples: .venv/ready
	$(BIN)/python docs/tools/examples.py

gallery: .venv/ready
	$(BIN)/python docs/tools/draw_gallery.py

.venv/ready: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@

.venv/ready-for-docs: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable ".[docs]"
	touch $@
