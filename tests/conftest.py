import os

# Before anything imports wandb: tests never use the developer's account or the network.
for name in [name for name in os.environ if name.startswith("WANDB_")]:
    del os.environ[name]
os.environ |= {"WANDB_MODE": "disabled", "WANDB_ERROR_REPORTING": "false", "WANDB_BASE_URL": "http://127.0.0.1:9"}
os.environ.setdefault("PDEGCNN_BACKEND", "native")
if "ASAN_OPTIONS" in os.environ:  # `make sanitize` is for this process, and not for the compiler that it starts
    os.environ.pop("LD_PRELOAD", None)
if "PYTEST_XDIST_WORKER" in os.environ:  # the workers share the cores
    os.environ["OMP_NUM_THREADS"] = "1"

import pytest  # noqa: E402
import torch  # noqa: E402
from hypothesis import HealthCheck, settings  # noqa: E402

from pdegcnn.common.registry import REGISTRIES  # noqa: E402
from pdegcnn.ops import backends  # noqa: E402

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=40, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

# tests/cuda runs the operator tests again with this set, on the CUDA kernels compiled for the CPU.
if emulated := os.environ.get("PDEGCNN_TEST_EMULATED"):
    torch.ops.load_library(emulated)
    backends._statuses["cpu"] = backends.Status("cuda", "emulated")


@pytest.fixture(autouse=True)
def _isolated(tmp_path, monkeypatch):
    """Each test has its own working folder and seed, and leaves no plugins behind."""
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)
    before = {registry.kind: set(registry) for registry in REGISTRIES}
    yield
    for registry in REGISTRIES:
        for name in set(registry) - before.get(registry.kind, set()):
            if not registry.is_built_in(name):
                del registry[name]


@pytest.fixture(params=["cpu", *(["cuda"] if torch.cuda.is_available() else [])])
def device(request):
    return torch.device(request.param)
