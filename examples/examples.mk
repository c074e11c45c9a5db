# `make examples` runs the examples whose libraries need environments of their own: their version
# requirements differ from each other's. `make example-rllib` runs one.

PYTHON ?= python3
EXAMPLE_LIBRARIES := rllib tianshou torchrl
EXAMPLE_TARGETS := $(EXAMPLE_LIBRARIES:%=example-%)
EXAMPLE_INSTALLS := $(EXAMPLE_LIBRARIES:%=.venv-%/installed)

.PHONY: examples $(EXAMPLE_TARGETS)

examples: $(EXAMPLE_TARGETS)

$(EXAMPLE_TARGETS): example-%: .venv-%/installed
	OMP_NUM_THREADS=1 .venv-$*/bin/python examples/train_$*.py

$(EXAMPLE_INSTALLS): .venv-%/installed: examples/requirements/%.txt pyproject.toml
	$(PYTHON) -m venv .venv-$*
	.venv-$*/bin/python -m pip install --quiet --no-compile -r $< -e .
	touch $@
