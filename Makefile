PYTHON ?= python3
BIN := .venv/bin
PYTEST := $(BIN)/pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder
INSTALLS := pyproject.toml scripts/install.sh $(wildcard hook/*.p*)
export HF_HUB_OFFLINE := 1

.PHONY: install demo quick test lint results

demo: .venv/demo-ready
	$(BIN)/tokenbudget demo

install: .venv/engine-ready

quick: lint
	$(PYTEST) -m 'not engine' $(TESTS)

test: lint
	$(PYTEST) $(TESTS)

lint: .venv/test-ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

results: .venv/demo-ready
	$(BIN)/tokenbudget report paper --output results/paper

.venv/%-ready: $(INSTALLS)
	PYTHON=$(PYTHON) scripts/install.sh $*
	touch $@
