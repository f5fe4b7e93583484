"""The global generators of Python, NumPy and torch, which the user's code and other libraries draw from."""

import random
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch


def seed_all(*entropy: int, gpus: bool = False) -> None:
    """Seed all three from these numbers, and with `gpus` torch's CUDA generators too."""
    seed = int(np.random.SeedSequence(entropy).generate_state(1)[0])
    random.seed(seed)
    np.random.seed(seed)
    (torch.manual_seed if gpus else torch.default_generator.manual_seed)(seed)


@contextmanager
def preserve_rng_state() -> Iterator[None]:
    """Restore the CPU's random generators after this block."""
    python, numpy = random.getstate(), np.random.get_state()
    try:
        with torch.random.fork_rng(devices=[]):
            yield
    finally:
        random.setstate(python)
        np.random.set_state(numpy)
