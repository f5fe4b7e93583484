"""The backend as torch.compile sees it. This is a module of its own because the decorator imports the compiler."""

from collections.abc import Callable

import torch


@torch.compiler.assume_constant_result
def constant_backend(backend: Callable[[torch.device], str], device: torch.device) -> str:
    return "reference" if torch.onnx.is_in_onnx_export() else backend(device)  # which needs no translation
