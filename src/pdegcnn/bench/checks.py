"""Checks that a device computes what it should. Each check returns an error relative to the largest expected value."""

import copy
from collections.abc import Callable

import torch
from torch import Tensor, nn

from pdegcnn.bench.launches import training_step
from pdegcnn.bench.timing import on_reference
from pdegcnn.errors import summarize
from pdegcnn.nn import Convection

FAILED = "FAILED"
_TOLERANCE = 1e-8


def verdict(check: Callable[[], object]) -> str:
    """Runs a check, and returns its line of the report."""
    try:
        found = check()
    except Exception as error:  # the report is for just such cases
        return f"{FAILED}: {summarize(error)}"
    if not isinstance(found, float):
        return f"passed: {found}"
    return f"{'passed' if found <= _TOLERANCE else FAILED}: off by {found:.0e}"


def against_reference(network: nn.Module, images: Tensor) -> float:
    """Compares a step's gradients with those of the reference backend on the CPU."""
    network, images = _repeatable(network, images)
    twin = copy.deepcopy(network).cpu()
    training_step(network, images)()
    on_reference(training_step(twin, images.cpu()))()
    return _error(_gradients(network), _gradients(twin))


def captured(network: nn.Module, images: Tensor) -> float:
    """Compares the gradients of a CUDA graph, replayed on new images, with those of an ordinary step."""
    network, images = _repeatable(network, images)
    step = training_step(network, images)
    with torch.cuda.device(images.device):
        graph, stream = torch.cuda.CUDAGraph(), torch.cuda.Stream()
        torch.cuda.synchronize()
        with torch.cuda.stream(stream):  # the first step makes constants and workspaces
            step()
        torch.cuda.synchronize()
        with torch.cuda.graph(graph, stream=stream):
            step()
        images.uniform_()
        graph.replay()
        replayed = _gradients(network)
        step()
    return _error(replayed, _gradients(network))


def _repeatable(network: nn.Module, images: Tensor) -> tuple[nn.Module, Tensor]:
    """Returns the network and new images in float64, without dropout or ties that rounding could break either way."""
    network = network.double().train()
    for module in network.modules():
        if isinstance(module, nn.Dropout | nn.Dropout2d | nn.Dropout3d):
            module.eval()
        elif isinstance(module, Convection):
            nn.init.normal_(module.velocity, std=0.5)
    return network, torch.rand_like(images[:2, :, :28, :28], dtype=torch.float64).contiguous()


def _gradients(network: nn.Module) -> Tensor:
    return torch.cat([weight.grad.flatten().cpu() for weight in network.parameters() if weight.grad is not None])


def _error(found: Tensor, expected: Tensor) -> float:
    return float((found - expected).abs().max() / expected.abs().max())
