PYTHON ?= python3
BIN := .venv/bin
READY := .venv/ready

.PHONY: demo test lint minimum generated gallery

demo: $(READY)
	mkdir -p out
	$(BIN)/msgen run nls_transport --members 32 --seed 0 --out out/nls_transport.nc --overwrite
	$(BIN)/msgen run nls_dispersion --members 32 --seed 0 --out out/nls_dispersion.nc --overwrite

test: .venv/ready
	$(BIN)/pytest -q -n auto

lint: .venv/ready
	$(BIN)/ruff check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

PINS := import tomllib; \
	print(*(d.replace(">=", "==") for d in tomllib.load(open("pyproject.toml", "rb"))["project"]["dependencies"]))

minimum:
	$(PYTHON) -m venv .venv-minimum
	.venv-minimum/bin/pip install --quiet --editable . $$($(PYTHON) -c '$(PINS)')
	$(MAKE) demo BIN=.venv-minimum/bin READY=

generated: .venv/ready
	$(BIN)/msgen generate nls_transport --out generated --overwrite
	$(BIN)/msgen generate nls_dispersion --out generated --overwrite

gallery: .venv/ready
	$(BIN)/python docs/draw_gallery.py

.venv/ready: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@
