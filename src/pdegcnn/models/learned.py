"""The learned parameters of a network's PDEs, by name."""

import itertools
from collections import Counter

import torch
from torch import Tensor, nn

from pdegcnn.models.roles import named_blocks
from pdegcnn.nn import Convection, Term
from pdegcnn.nn.pde import MetricTerm

_FRAME = ("forward", "sideways", "angular")
_AXES = {"m2": _FRAME, "m3": _FRAME, "r2": ("x", "y"), "r3": ("x", "y", "z")}


@torch.no_grad()
def pde_parameters(network: nn.Module) -> dict[str, Tensor]:
    """Return a copy of each PDE parameter on the CPU, under a name such as "block1/dilation/metric_forward".

    Each component of a velocity or a metric is [C], and α is [1], whether it is learned or fixed. Any other parameter
    of a term has its own name and shape. A second term of one kind in a block is numbered, as in "diffusion2".
    """
    found = {}
    for block_name, block in named_blocks(network).items():
        counts: Counter[str] = Counter()
        for term in block.modules():
            if not isinstance(term, Term):
                continue
            kind = type(term).__name__.lower()
            counts[kind] += 1
            term_name = kind if counts[kind] == 1 else f"{kind}{counts[kind]}"
            for name, values in _parameters_of(term).items():
                found[f"{block_name}/{term_name}/{name}"] = values.detach().to("cpu", torch.float32, copy=True)
    return found


def _parameters_of(term: Term) -> dict[str, Tensor]:
    others: dict[str, Tensor] = dict(term.named_parameters(recurse=False))
    named = {}
    if isinstance(term, Convection):
        velocity = others.pop("velocity", term.velocity)
        named = {f"velocity_{axis}": column for axis, column in zip(_AXES[term.space], velocity.T, strict=False)}
    elif isinstance(term, MetricTerm):
        if not term._learned:  # a distance with parameters of its own has no metric
            others.pop("weight", None)
            named = _metric_components(term.metric, _AXES[term.space])
        others.pop("alpha_shift", None)
        named["alpha"] = torch.as_tensor(term.alpha).reshape(1)
    return named | others


def _metric_components(metric: Tensor, axes: tuple[str, ...]) -> dict[str, Tensor]:
    """Name the entries of a diagonal metric [C, d], or the upper triangle of a full one [C, d, d]."""
    diagonal = metric if metric.dim() == 2 else metric.diagonal(dim1=1, dim2=2)
    named = {f"metric_{axis}": column for axis, column in zip(axes, diagonal.T, strict=True)}
    if metric.dim() == 3:
        for i, j in itertools.combinations(range(len(axes)), 2):
            named[f"metric_{axes[i]}_{axes[j]}"] = metric[:, i, j]
    return named
