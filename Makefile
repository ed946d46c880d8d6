# Each target first sets up .venv, unless it is up to date. PYTHON=/path/to/python chooses the interpreter.
export PATH := $(CURDIR)/.venv/bin:$(PATH)

.PHONY: demo test setup lint docs

demo:
	@bash scripts/setup.sh run
	.venv/bin/python demos/first_loan.py

test: setup
	.venv/bin/python -m pytest -n 2

setup:
	@bash scripts/setup.sh dev

lint: setup
	.venv/bin/ruff check
	.venv/bin/ruff format --check
	.venv/bin/mypy

# A broken link or anchor fails the build.
docs: setup
	.venv/bin/mkdocs build --strict
	@echo "To read it: .venv/bin/python -m http.server --bind 127.0.0.1 --directory site"
