PYTHON ?= python3
BIN := .venv/bin
# Each job installs only what it needs: the report, JupyterLab, or all that developers use.
RUNS := .venv/.runs
LAB := .venv/.lab
READY := .venv/.installed
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable
FIGURES := 4_1 4_2 4_3 4_4 4_5 4_6 5_1

.PHONY: report test lab lint reference figures notebooks data simulations benchmark

report: $(RUNS)  ## the thesis on the synthetic cohort, or on STUDY=my_study.yml
	$(BIN)/centerprofile run $(if $(STUDY),"$(STUDY)") --out results

test: $(READY)  ## pytest, and nbval on every notebook
	$(BIN)/pytest -n 2 --dist loadscope

lab: $(LAB)
	$(BIN)/jupyter lab notebooks

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

reference: $(READY)  ## docs/reference.md, from the docstrings
	$(BIN)/python -m tests.reference

figures: $(READY)  ## the thesis's seven figures in figures/, and the README's picture
	$(BIN)/centerprofile run --out results/figures-source
	mkdir -p figures
	cp $(FIGURES:%=results/figures-source/figures/figure_%.png) figures/
	$(BIN)/python -m tests.browser results/figures-source/report.html docs/first-screen.png

notebooks: $(READY)  ## the committed outputs, which nbval compares against
	$(BIN)/python -m analysis_lib.app.report.refresh notebooks/*.ipynb $(wildcard notebooks/*/*.ipynb)
	$(BIN)/python -m analysis_lib.app.classroom.handout

data: $(READY)  ## the synthetic data, from their seeds
	$(BIN)/python -m analysis_lib.app.validation.files data_synthetic

simulations: $(READY)  ## the stored full runs; NAMES= picks some
	$(BIN)/centerprofile simulate $(NAMES) --out notebooks/simulations/full

benchmark: $(READY)  ## needs R with survival and lme4; PARTS= picks some
	$(INSTALL) '.[benchmark]'
	$(BIN)/python -m tests.benchmarks $(PARTS)

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(None if (3, 11) <= sys.version_info[:2] <= (3, 14) else \
	"The pinned packages need Python 3.11 to 3.14, and this is %d.%d. Name another, as in: make PYTHON=python3.13" % sys.version_info[:2])'
	$(PYTHON) -m venv .venv

$(RUNS): pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) .
	touch $@

$(LAB): pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) '.[lab]'
	touch $(RUNS) $@

$(READY): pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) '.[dev]'
	touch $(RUNS) $(LAB) $@
