"""Finds the stem and the blocks of any network, wherever its architecture has put them."""

from collections.abc import Iterator
from typing import TypeVar

from torch import nn

from pdegcnn.nn import Splitting, Term

M = TypeVar("M", bound=nn.Module)
_ROLE = "_pdegcnn_role"  # an attribute, so that a copy of the module keeps it


def mark_as_stem(module: M) -> M:
    """Mark a module as a network's first layer, and return it."""
    setattr(module, _ROLE, "stem")
    return module


def mark_as_block(module: M) -> M:
    """Mark a module as one block, and return it."""
    setattr(module, _ROLE, "block")
    return module


def find_stem(network: nn.Module) -> nn.Module | None:
    return next((module for module in network.modules() if getattr(module, _ROLE, None) == "stem"), None)


def named_blocks(network: nn.Module) -> dict[str, nn.Module]:
    """Return the blocks as block1, block2 and so on, in the order of `network.modules()`.

    A PDE that lies in no marked block, as in a network that was written without a layer factory, counts as a block.
    """
    blocks = dict.fromkeys(_blocks(network))  # a shared block counts once
    return {f"block{number}": block for number, block in enumerate(blocks, 1)}


def _blocks(module: nn.Module) -> Iterator[nn.Module]:
    if getattr(module, _ROLE, None) == "block" or isinstance(module, Splitting | Term):
        yield module
        return
    for child in module.children():
        yield from _blocks(child)
