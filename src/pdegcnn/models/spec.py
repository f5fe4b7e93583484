"""The `model` section of a config: all that is needed to build a network again."""

from dataclasses import dataclass
from typing import Any

from pdegcnn.common.parts import is_part
from pdegcnn.common.schema import setting


@dataclass
class ModelSpec:
    """The keys of `model`, which docs/configuration.md explains. Stored weights rely on these defaults."""

    architecture: Any = "segmenter"  # a name, or a mapping with `_target_` and the architecture's own arguments
    layer: str = "cde"
    options: dict[str, Any] = setting({})
    dimensions: int = setting(2, 2, 3)
    in_channels: int = setting(3, 1, 4096)
    classes: int = setting(10, 2, 100_000)
    mask_classes: int = setting(2, 2, 32_767)
    input_mix: list[float] = setting([], -1e6, 1e6)
    input_mean: float = setting(0.0, -1e6, 1e6)
    input_std: float = setting(1.0, above=0)
    input_highpass: float = setting(0.0, 0, 64)
    input_contrast: float = setting(0.0, 0, 1e6)
    input_floor: float | None = setting(None, above=0)

    depth: int = setting(6, 3, 256)
    width: int = setting(16, 1, 4096)
    stem_width: int | None = setting(None, 1, 4096)
    final_width: int = setting(16, 1, 4096)
    orientations: int = setting(8, 1, 128)

    lift: str = setting("learned", choices=("learned", "cake"))
    stem_size: int = setting(7, 1, 63, odd=True)
    stem_relu: bool = False
    kernel_size: int = setting(5, 1, 31, odd=True)
    alpha: float = setting(0.65, 0.5, 1)
    projection: str = setting("max", choices=("max", "mean"))

    activation: str = setting("none", choices=("none", "relu", "gelu", "silu"))
    skips: bool = False
    learned_pose: bool = False
    initial_velocity: float = setting(0.0, 0, 64)
    head_bias: bool = False
    clear_surround: bool = False
    statistics: str = setting("running", choices=("running", "image"))
    padded: bool | None = None
    pooling: list[int] = setting([], 0, 8)  # how often each block's grid is halved

    # Blocks are counted from 1, or from −1 backward. A number beyond the last block is ignored.
    pointwise: list[int] = setting([], -256, 256)
    dropout_after: list[int] = setting([], -256, 256)
    dropout: float = setting(0.1, 0, below=1)

    resample_after: list[int] = setting([], -256, 256)
    resample_size: int = setting(14, 1, 4096)
    tail: str = setting("grid", choices=("grid", "rings", "pooled"))

    network: Any = None
    size_multiple: int = setting(32, 1, 4096)

    # The task sets these. With None, they follow from the architecture and the number of classes.
    out_channels: int | None = setting(None, 1, 100_000)
    dense_output: bool | None = None
    residual: bool = False  # whether the network predicts the difference from its input

    @property
    def architecture_name(self) -> str:
        return str(self.architecture["_target_"] if is_part(self.architecture) else self.architecture)

    @property
    def dense(self) -> bool:
        """Whether there is an output for each pixel, and not one for the whole image."""
        if self.dense_output is None:
            return self.architecture_name not in ("classifier", "lenet5")
        return self.dense_output

    @property
    def outputs(self) -> int:
        """How many outputs there are for an image or a pixel. A mask of two classes needs only one logit."""
        if self.out_channels is not None:
            return self.out_channels
        if not self.dense:
            return self.classes
        return 1 if self.mask_classes == 2 else self.mask_classes

    @property
    def stem_channels(self) -> int:
        """How many channels the first layer receives, after `input_mix`."""
        return 1 if self.input_mix else self.in_channels
