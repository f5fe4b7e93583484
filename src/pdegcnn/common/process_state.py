"""Restores the global state that Lightning and W&B change, for a program that calls pdegcnn."""

import logging
import os
import signal
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

# These announce every seed, device and checkpoint.
_NOISY_LOGGERS = ("lightning.pytorch.utilities", "lightning.fabric.utilities", "lightning.pytorch.accelerators")
# These warnings are about code that the user did not write.
_IGNORED_WARNINGS = (".*LeafSpec", ".*have no `val_dataloader`", "Total length of `list`")
_VARIABLES = ("PL_GLOBAL_SEED", "PL_SEED_WORKERS", "WANDB_ERROR_REPORTING", "CUBLAS_WORKSPACE_CONFIG")

_lock = threading.RLock()  # runs draw from the global generators, so two at once would not be reproducible


@contextmanager
def preserve_process_state() -> Iterator[None]:
    """Quieten Lightning, and afterwards restore warnings, logging, random generators and environment variables."""
    with _lock, warnings.catch_warnings(), _quiet_loggers(), _preserve_torch_state(), _preserve_environment():
        from lightning.fabric.utilities.warnings import PossibleUserWarning

        warnings.filterwarnings("ignore", category=PossibleUserWarning)
        for message in _IGNORED_WARNINGS:
            warnings.filterwarnings("ignore", message)
        interrupt = signal.getsignal(signal.SIGINT)
        try:
            yield
        except SystemExit as stop:  # Lightning turns Ctrl-C into this, and then ignores any further Ctrl-C
            if not isinstance(stop.__context__, KeyboardInterrupt):
                raise
            signal.signal(signal.SIGINT, interrupt)
            raise KeyboardInterrupt from None


@contextmanager
def _quiet_loggers() -> Iterator[None]:
    levels = {logger: logger.level for logger in map(logging.getLogger, _NOISY_LOGGERS)}
    for logger in levels:
        logger.setLevel(logging.WARNING)
    try:
        yield
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)


@contextmanager
def _preserve_torch_state() -> Iterator[None]:
    import torch

    from pdegcnn.common.randomness import preserve_rng_state

    benchmark, deterministic = torch.backends.cudnn.benchmark, torch.are_deterministic_algorithms_enabled()
    warn_only = torch.is_deterministic_algorithms_warn_only_enabled()
    try:
        with preserve_rng_state(), torch.enable_grad():
            yield
    finally:
        torch.backends.cudnn.benchmark = benchmark
        if torch.are_deterministic_algorithms_enabled() != deterministic:
            torch.use_deterministic_algorithms(deterministic, warn_only=warn_only)


@contextmanager
def _preserve_environment() -> Iterator[None]:
    before = {name: os.environ[name] for name in _VARIABLES if name in os.environ}
    try:
        yield
    finally:
        for name in _VARIABLES:
            os.environ.pop(name, None)
        os.environ.update(before)
