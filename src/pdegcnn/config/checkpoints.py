"""Checkpoints that are written atomically, and read without unpickling anything but tensors and plain data."""

import collections
import io
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning.pytorch.plugins import TorchCheckpointIO

from pdegcnn.common.files import check_version, write_bytes
from pdegcnn.errors import InputError, RunError

CHECKPOINT_VERSION = 3  # each version only adds to the task's hyperparameters

# The plain data, beyond torch's own list, that schedulers and callbacks keep.
_PLAIN: list[Any] = [
    collections.deque,
    np.ndarray,
    np.dtype,
    *(example.__reduce__()[0] for example in (np.zeros(1), np.float64(0))),
    *{type(np.dtype(code)) for code in "?bBhHiIlLfd"},
]


class CheckpointFiles(TorchCheckpointIO):
    _checked = False

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        # Through memory, because torch.save reports a full disk as a RuntimeError about its zip format.
        with io.BytesIO() as buffer:
            torch.save({**checkpoint, "format_version": CHECKPOINT_VERSION}, buffer)
            content = buffer.getvalue()
        if not self._checked:  # now, and not when the run is to be resumed
            with torch.serialization.safe_globals(_PLAIN):
                if objects := torch.serialization.get_unsafe_globals_in_checkpoint(io.BytesIO(content)):
                    raise RunError(
                        f"This run could not be resumed: its checkpoint holds {', '.join(sorted(objects))}. "
                        "A part's state_dict and hyperparameters must be tensors and plain data."
                    )
            self._checked = True
        write_bytes(Path(path), content)

    def load_checkpoint(self, path: Any, *_: Any, **__: Any) -> dict[str, Any]:
        try:
            with torch.serialization.safe_globals(_PLAIN):
                checkpoint = torch.load(path, map_location="cpu", weights_only=True)
        except Exception as error:  # damage shows as many types
            raise InputError(f"{path} is damaged ({type(error).__name__}). Delete it to start the run again.") from None
        check_version(
            checkpoint.get("format_version") if isinstance(checkpoint, dict) else None, CHECKPOINT_VERSION, path
        )
        return checkpoint
