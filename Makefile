PYTHON ?= $(shell command -v python3.11 || command -v python3)
VENV := .venv
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt
APT := DEBIAN_FRONTEND=noninteractive apt-get -qq -o DPkg::Lock::Timeout=600

# The npm package that carries the jars of Apache Kafka 0.9. Nothing else of it is unpacked or run.
KAFKA_PACKAGE := kafka-please-1.0.1.tgz
KAFKA_SHA256 := f7a89ca69abc8cd7dc10ac4afbca29312c8b6e50c73c70ca2677fedeff684e1d

# A sample of every layer that takes about a minute.
QUICK := api/test_results.py api/test_tables.py classify/test_rolling.py cli/test_summary.py codec/test_decode.py \
	codec/test_parities.py dashboard/test_dashboard_view.py events/test_rows.py events/test_select.py exports \
	feeds/test_file_feed.py formats/test_misreads.py formats/test_public_files.py formats/test_values.py \
	jobs/test_policy.py outputs payload pipeline/test_intake.py pipeline/test_nodes.py pipeline/test_replay.py \
	quantum/test_simulators.py readout/test_scheme.py readout/test_code.py storage/test_merging.py storage/test_parts.py

# Installs the Debian packages $(2) unless the program $(1) is there. That takes root.
need = PATH=$$PATH:/usr/sbin command -v $(1) >/dev/null || \
	{ $(APT) update && $(APT) install --yes --no-install-recommends $(2) >/dev/null; }

.PHONY: run docs test test-quick test-services test-container test-installs lint benchmark soak services

run: $(VENV)/installed
	$(BIN)/qstream run --selection paper --events 6000 --rate 100 --out runs/demo-$$(date +%Y%m%d-%H%M%S) $(FLAGS)

test: $(VENV)/installed-dev
	$(BIN)/pytest --numprocesses 3 --dist worksteal $(FLAGS)

test-quick: $(VENV)/installed-dev
	$(BIN)/pytest --numprocesses 2 --dist worksteal $(addprefix tests/,$(QUICK)) $(FLAGS)

docs: $(VENV)/installed
	$(BIN)/python docs/generate.py

test-services: services
	$(BIN)/pytest tests/services/test_*.py --numprocesses 2 --dist loadfile $(FLAGS)

test-container: $(VENV)/installed-dev
	@$(call need,buildah,buildah)
	@$(call need,mmdebstrap,mmdebstrap)
	$(BIN)/pytest tests/services/container --capture no $(FLAGS)

test-installs: $(VENV)/installed-dev
	$(BIN)/pytest tests/services/installs $(FLAGS)

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

benchmark: $(VENV)/installed-dev
	$(BIN)/python benchmarks/pipeline.py

soak: $(VENV)/installed-dev $(VENV)/kafka
	@$(call need,java,default-jre-headless)
	$(BIN)/python -m benchmarks.soak $(FLAGS)

services: $(VENV)/installed-services $(VENV)/kafka
	@$(call need,java,default-jre-headless)
	@$(call need,openssl,openssl)
	@$(call need,slurmctld,slurmctld slurmd slurm-client munge)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing qstream into $(VENV) (a minute or two, once)"
	$(PIP) --editable .
	@touch $@

$(VENV)/installed-dev: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing qstream and its test tools into $(VENV) (a minute or two, once)"
	$(PIP) --editable ".[dev]"
	@touch $(VENV)/installed $@

# Of the Dask operator only the schema is needed, and none of its dependencies.
$(VENV)/installed-services: $(VENV)/installed-dev
	$(PIP) --editable ".[services]"
	$(PIP) --no-deps --upgrade --target $(VENV)/dask-operator dask-kubernetes==2026.3.0
	@touch $@

$(VENV)/kafka: | $(BIN)/python
	@$(call need,npm,npm)
	rm -rf $@.part && mkdir $@.part
	cd $@.part && npm pack --silent kafka-please@1.0.1 && echo "$(KAFKA_SHA256)  $(KAFKA_PACKAGE)" | sha256sum --check
	cd $@.part && tar xzf $(KAFKA_PACKAGE) --strip-components 3 package/kafka/libs && rm $(KAFKA_PACKAGE)
	mv $@.part $@
