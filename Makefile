SHELL := bash
PYTHON ?= python3
BIN := .venv/bin
# The install compiles nothing, so the tests' many processes must share what the first one compiles.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test quick lint docs peers benchmarks

demo: .venv/ready
	$(BIN)/python -m experiments demo

test: lint docs peers
	$(BIN)/pytest -n 2 --durations 5

# Under a minute: the linters, and the tests that need no long run.
quick: lint
	$(BIN)/pytest -q -n 2 sktorch tests/test_{numerics,validation,verdict,result,command}.py

lint: .venv/ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: .venv/ready
	$(BIN)/sphinx-build -q -W --keep-going docs docs/_build

# Hours of work. It skips what experiments/results already holds.
benchmarks: .venv/ready
	$(BIN)/pip install -q -c requirements.txt -e ".[peers]"
	$(BIN)/python -m experiments reference --workers 2
	$(BIN)/python -m experiments run --workers 2 --suite default flow emulator tolerance new-data \
		noise evidence paper sizes growth
	$(BIN)/python -m experiments battery
	$(BIN)/python -m experiments ablate
	$(BIN)/python -m experiments trust --workers 2
	$(BIN)/python -m experiments loop --workers 2
	$(BIN)/python -m experiments run --workers 2 --suite peers --time-cap 300
	$(BIN)/python -m experiments calibrate --workers 2
	$(BIN)/python -m experiments large --workers 2
	$(BIN)/python -m experiments coverage --workers 2
	$(BIN)/python -m experiments imperfect --workers 2
	$(BIN)/python -m experiments stochastic --workers 2
	$(BIN)/python -m experiments cluster --workers 2
	$(BIN)/python -m experiments report

# What the tests of PEST problems are checked against. pyemu needs an older NumPy than ours.
peers: .venv/pyemu/ready .venv/modflow/bin/mf6

.venv/pyemu/ready:
	$(PYTHON) -m venv .venv/pyemu
	.venv/pyemu/bin/pip install -q --no-compile pyemu==1.7.0 matplotlib
	touch $@

.venv/modflow/bin/mf6:
	if command -v micromamba >/dev/null; then \
		micromamba create -q -y -p $(CURDIR)/.venv/modflow -c conda-forge modflow6; \
	else echo "Without micromamba, the test of MODFLOW 6 needs mf6 on the PATH."; fi

.venv/ready: requirements.txt setup.cfg
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q --no-compile -r requirements.txt -e .
	touch $@
