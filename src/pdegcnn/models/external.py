"""A whole network from somebody else's code, in the place of our stem, blocks and head."""

from collections.abc import Iterable
from pathlib import Path

from torch import Tensor, nn
from torch.nn import functional

from pdegcnn.common.parts import PLUGIN_FILES, bind, call, offer, targets
from pdegcnn.errors import InputError
from pdegcnn.geometry.images import crop
from pdegcnn.models.spec import ModelSpec


class ExternalNetwork(nn.Module):
    """In eval mode, pads an image to a multiple of `multiple` pixels, as a U-Net needs, and crops the logits again."""

    def __init__(self, spec: ModelSpec) -> None:
        super().__init__()
        outputs = dict.fromkeys(("out_channels", "classes", "num_classes"), spec.outputs)
        factory = offer(bind(spec.network, "model.network"), in_channels=spec.stem_channels, **outputs)
        self.network = call(factory, "model.network", expected=nn.Module)
        self.multiple = spec.size_multiple if spec.dense else 1

    def forward(self, images: Tensor) -> Tensor:
        if self.training or self.multiple == 1:
            return self.network(images)
        size = images.shape[2:]
        sides = [side for extent in reversed(size) for side in (0, self.multiple - 1 - (extent - 1) % self.multiple)]
        padded = functional.pad(images, sides, "replicate")
        logits = self.network(padded)
        return crop(logits, map(slice, size)) if logits.shape[2:] == padded.shape[2:] else logits


def external_classes(spec: ModelSpec) -> list[str]:
    return list(targets({"_target_": spec.network} if isinstance(spec.network, str) else spec.network))


def check_trusted(spec: ModelSpec, plugins: Iterable[str | Path]) -> None:
    """A stored file may build only what the user has named: that very class, or the plugin file that defines it."""
    named = list(map(str, plugins))
    for name in external_classes(spec):
        stem, _, member = name.partition(".")
        module = PLUGIN_FILES.get(stem) if any(Path(plugin).name == f"{stem}.py" for plugin in named) else None
        defined = module and getattr(getattr(module, member, None), "__module__", None) == module.__name__
        if name not in named and not defined:
            raise InputError(
                f"Its network is built by {name}, and opening weights runs no code that you have not named. "
                f"If you trust that, add --plugin {name} (in Python, plugins=['{name}']), or name the file that has it."
            )
