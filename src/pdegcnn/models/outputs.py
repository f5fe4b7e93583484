"""What a network does with the output of its last layer, to suit the task."""

from typing import Any

from torch import Tensor

from pdegcnn.errors import InputError
from pdegcnn.geometry.images import resize
from pdegcnn.models.spec import ModelSpec

_RESIDUAL_SCALE = 0.1  # differences such as noise are small, and a network learns best with outputs near 1


def finest(output: Any) -> Tensor:
    """Return a network's output, or the first of its outputs if it gives a list for deep supervision."""
    first = output[0] if isinstance(output, list | tuple) and output else output
    if not isinstance(first, Tensor):
        raise InputError(f"The network returns a {type(first).__name__}, and not a tensor or a list of tensors.")
    return first


def fit_to_task(output: Tensor, images: Tensor, spec: ModelSpec, may_be_coarser: bool = False) -> Tensor:
    """Average a map if the task wants one output for an image, or add a tenth of it to `images` if `spec.residual`.

    With `may_be_coarser`, as for deep supervision, the images are first resized to the output's grid.
    """
    if not spec.dense:
        return output.flatten(2).mean(2) if output.dim() == images.dim() else output
    if output.dim() == 2:
        raise InputError(
            "The task needs an output for each pixel, but the network gives one for the whole image. "
            "Use an architecture that gives a map, such as model.architecture=segmenter."
        )
    output = output.contiguous()  # convolutions may have left it in channels_last
    if not spec.residual:
        return output
    if may_be_coarser:
        images = resize(images, *output.shape[2:])
    if output.shape[1] != images.shape[1]:  # a single channel would be broadcast
        raise InputError(f"The network gives {output.shape[1]} channels, and the task needs {images.shape[1]}.")
    return images + _RESIDUAL_SCALE * output
