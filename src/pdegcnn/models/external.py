"""Networks from other code: `model.network`, and the check that opening weights imports nothing unasked."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from torch import Tensor, nn
from torch.nn import functional

from pdegcnn.common.parts import bind, call, offer, targets
from pdegcnn.common.plugins import is_defined_by_plugin
from pdegcnn.errors import InputError
from pdegcnn.geometry.images import crop
from pdegcnn.models.architectures import all_architectures
from pdegcnn.models.factory import LayerFactory
from pdegcnn.models.outputs import finest
from pdegcnn.models.spec import ModelSpec


class Padded(nn.Module):
    """In eval mode, pads an image to a multiple of `multiple` pixels, as a U-Net needs, and crops the output again."""

    def __init__(self, network: nn.Module, multiple: int) -> None:
        super().__init__()
        self.network, self.multiple = network, multiple

    def forward(self, images: Tensor) -> Any:
        if self.training or self.multiple == 1:
            return self.network(images)
        size = images.shape[2:]
        sides = [side for extent in reversed(size) for side in (0, self.multiple - 1 - (extent - 1) % self.multiple)]
        padded = functional.pad(images, sides, "replicate")
        output = finest(self.network(padded))
        return crop(output, map(slice, size)) if output.shape[2:] == padded.shape[2:] else output


def build_external(spec: ModelSpec, layer: LayerFactory) -> Padded:
    """Build `model.network`. Its constructor is given the channel counts and `layer`, if it names them."""
    outputs = dict.fromkeys(("out_channels", "classes", "num_classes"), spec.outputs)
    build = offer(bind(spec.network, "model.network"), in_channels=spec.stem_channels, layer=layer, **outputs)
    return Padded(call(build, "model.network", expected=nn.Module), spec.size_multiple if spec.dense else 1)


def external_classes(spec: ModelSpec) -> list[str]:
    """Return every MODULE.NAME that building this network would import, those among its arguments included."""
    part = spec.architecture if spec.network is None else spec.network
    names = list(targets({"_target_": part} if isinstance(part, str) else part))
    if spec.network is None and names[:1] == [spec.architecture_name]:
        is_registered = "." not in names[0] or names[0] in all_architectures()
        return names[1:] if is_registered else names
    return names


def check_trusted(spec: ModelSpec, plugins: Iterable[str | Path]) -> None:
    """Refuse stored weights that would build a class which is neither named nor defined by the loaded `plugins`."""
    named = list(map(str, plugins))
    for name in external_classes(spec):
        if name not in named and not is_defined_by_plugin(name):
            raise InputError(
                f"Its network is built by {name}, and opening weights runs no code that you have not named. "
                f"If you trust that, add --plugin {name} (in Python, plugins=['{name}']), or name the file that has it."
            )
