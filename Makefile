PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: env demo test lint results sanitize cuda-build

env: $(VENV)/.installed

# torch goes first, so that a build of it that is already at hand satisfies everything else.
$(VENV)/.installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --constraint constraints.txt torch==2.13.0
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[dev]"
	touch $@

demo: env
	if nvidia-smi -L >/dev/null 2>&1; then $(BIN)/pip install --quiet --constraint constraints.txt --editable ".[cuda]"; fi
	$(BIN)/pdegcnn demo

lint: env
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy

# The tests start many processes, which must not each compile the package where Python may write no bytecode.
test: lint
	$(BIN)/python -m compileall -q src/pdegcnn
	$(BIN)/pdegcnn doctor
	$(BIN)/pytest --numprocesses auto --maxprocesses 8 --dist loadgroup

results: env
	$(BIN)/python docs/update_results.py

# The CPU kernels under AddressSanitizer and UBSan, with GCC on Linux.
sanitize: env
	PDEGCNN_CXXFLAGS="-O1 -g1 -fsanitize=address,undefined -fno-sanitize-recover=all" ASAN_OPTIONS=detect_leaks=0 \
	LD_PRELOAD="$$(c++ -print-file-name=libasan.so) $$(c++ -print-file-name=libstdc++.so)" \
	$(BIN)/pytest --capture=sys tests/ops/test_kernels.py tests/ops/test_volumes.py tests/ops/test_winograd.py tests/nn/test_fused.py tests/nn/test_strided.py

# Builds, links and loads the CUDA kernels with nothing but pip's packages. It needs no GPU and no toolkit.
CUDA_VENV ?= .venv-cuda
cuda-build:
	test -d $(CUDA_VENV) || $(PYTHON) -m venv $(CUDA_VENV)
	$(CUDA_VENV)/bin/pip install --quiet torch==2.14.1 --editable ".[cuda]"
	env -u CUDA_HOME -u CUDA_PATH $(CUDA_VENV)/bin/pdegcnn doctor --build
