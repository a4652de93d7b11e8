PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint generated gallery

demo: .venv/ready
	mkdir -p out
	$(BIN)/msgen run nls_transport --members 32 --seed 0 --out out/nls_transport.nc --overwrite
	$(BIN)/msgen run nls_dispersion --members 32 --seed 0 --out out/nls_dispersion.nc --overwrite

test: .venv/ready
	$(BIN)/pytest -q -n auto

lint: .venv/ready
	$(BIN)/ruff check .
	$(BIN)/mypy

generated: .venv/ready
	$(BIN)/msgen generate nls_transport --out generated --overwrite
	$(BIN)/msgen generate nls_dispersion --out generated --overwrite

gallery: .venv/ready
	$(BIN)/python docs/draw_gallery.py

.venv/ready: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@
