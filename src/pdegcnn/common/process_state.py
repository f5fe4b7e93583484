"""Lightning and W&B change the state of the whole process. A program that calls us gets it back as it was."""

import logging
import os
import signal
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

# They announce every seed, device and checkpoint.
_CHATTY = ("lightning.pytorch.utilities", "lightning.fabric.utilities", "lightning.pytorch.accelerators")
# Lightning's advice is about code that the user did not write.
_ADVICE = (".*LeafSpec", ".*have no `val_dataloader`", "Total length of `list`")
_VARIABLES = ("PL_GLOBAL_SEED", "PL_SEED_WORKERS", "WANDB_ERROR_REPORTING", "CUBLAS_WORKSPACE_CONFIG")

_turn = threading.RLock()  # runs draw from the global generators, so two at once would not repeat


@contextmanager
def preserve_process_state() -> Iterator[None]:
    with _turn, warnings.catch_warnings(), _quiet(), _torch_kept(), _variables_kept():
        from lightning.fabric.utilities.warnings import PossibleUserWarning

        warnings.filterwarnings("ignore", category=PossibleUserWarning)
        for message in _ADVICE:
            warnings.filterwarnings("ignore", message)
        interrupt = signal.getsignal(signal.SIGINT)
        try:
            yield
        except SystemExit as stop:  # which Lightning makes of Ctrl-C, after which it ignores Ctrl-C for good
            if not isinstance(stop.__context__, KeyboardInterrupt):
                raise
            signal.signal(signal.SIGINT, interrupt)
            raise KeyboardInterrupt from None


@contextmanager
def _quiet() -> Iterator[None]:
    levels = {logger: logger.level for logger in map(logging.getLogger, _CHATTY)}
    for logger in levels:
        logger.setLevel(logging.WARNING)
    try:
        yield
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)


@contextmanager
def _torch_kept() -> Iterator[None]:
    import torch

    from pdegcnn.common.randomness import borrowed

    benchmark, deterministic = torch.backends.cudnn.benchmark, torch.are_deterministic_algorithms_enabled()
    warn_only = torch.is_deterministic_algorithms_warn_only_enabled()
    try:
        with borrowed(), torch.enable_grad():
            yield
    finally:
        torch.backends.cudnn.benchmark = benchmark
        if torch.are_deterministic_algorithms_enabled() != deterministic:
            torch.use_deterministic_algorithms(deterministic, warn_only=warn_only)


@contextmanager
def _variables_kept() -> Iterator[None]:
    before = {name: os.environ[name] for name in _VARIABLES if name in os.environ}
    try:
        yield
    finally:
        for name in _VARIABLES:
            os.environ.pop(name, None)
        os.environ.update(before)
