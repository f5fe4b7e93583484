"""The global generators of Python, NumPy and torch, which other people's code draws from."""

import random
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch


def seed_all(*entropy: int, gpus: bool = False) -> None:
    seed = int(np.random.SeedSequence(entropy).generate_state(1)[0])
    random.seed(seed)
    np.random.seed(seed)
    (torch.manual_seed if gpus else torch.default_generator.manual_seed)(seed)


@contextmanager
def borrowed() -> Iterator[None]:
    """Leave the CPU's generators as they were."""
    python, numpy = random.getstate(), np.random.get_state()
    try:
        with torch.random.fork_rng(devices=[]):
            yield
    finally:
        random.setstate(python)
        np.random.set_state(numpy)
