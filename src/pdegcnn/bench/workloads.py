"""The inputs and the workloads that are timed. Inputs matter, since they decide how many taps a dilation tries."""

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from pdegcnn.bench.launches import training_step
from pdegcnn.bench.timing import Work
from pdegcnn.data.images import to_tensor
from pdegcnn.datasets.files.listing import list_files
from pdegcnn.datasets.preprocessing.reader import Reader
from pdegcnn.datasets.preprocessing.unlabelled import load_unlabelled
from pdegcnn.datasets.spec import DataSpec
from pdegcnn.errors import InputError
from pdegcnn.geometry.images import resize
from pdegcnn.models.weights import load_model

IMAGE = (576, 560)


def inference(network: nn.Module, images: Tensor) -> Work:
    """Returns the workload of one forward pass without autograd."""
    return torch.no_grad()(lambda: network(images))


@dataclass
class Workloads:
    device: torch.device
    photograph: Path | None = None
    digits_root: Path | None = None
    weights: dict[str, str] = field(default_factory=dict)  # for a config's name, the trained weights to use

    @cached_property
    def image(self) -> Tensor:
        """The photograph, or a mosaic of synthetic vessels, as [1, 3, 576, 560]."""
        if self.photograph is None:
            from pdegcnn.data.synthetic import draw_vessels

            tiles = [to_tensor(draw_vessels(np.random.default_rng(seed), 73).image) for seed in range(16)]
            mosaic = torch.stack(tiles).view(4, 4, 3, 73, 73).permute(2, 0, 3, 1, 4).reshape(1, 3, 292, 292)
            return resize(mosaic, *IMAGE).to(self.device)
        found = list_files(self.photograph) if self.photograph.is_dir() else [self.photograph]
        if not found:
            raise InputError(f"There are no images in {self.photograph}.")
        pixels = load_unlabelled(found[0], Reader(3), DataSpec(), []).pixels
        return resize(to_tensor(pixels)[None], *IMAGE).to(self.device)

    @cached_property
    def patches(self) -> Tensor:
        """A batch [8, 3, 64, 64] of the paper's protocol, cut along the image's diagonal."""
        return torch.cat([self.image[..., start : start + 64, start : start + 64] for start in range(100, 420, 40)])

    @cached_property
    def small_patches(self) -> Tensor:
        """A batch [4, 3, 64, 64] of the `folder` configs."""
        return self.patches[::2].contiguous()

    @cached_property
    def digits(self) -> Tensor:
        """A batch [256, 1, 28, 28] of MNIST's digits, or of synthetic strokes on black."""
        if self.digits_root:
            from pdegcnn.data.mnist import read_mnist

            digits = np.resize(read_mnist(self.digits_root)["train"][0], (256, 28, 28, 1))
            return to_tensor(digits).transpose(0, 1).to(self.device)
        from pdegcnn.data.synthetic import draw_vessels

        strokes = torch.from_numpy(
            np.stack([draw_vessels(np.random.default_rng(seed), 20).label for seed in range(256)])
        )
        return nn.functional.avg_pool2d(nn.functional.pad(strokes[:, None].float(), (4, 5, 4, 5)), 2, 1).to(self.device)

    @cached_property
    def volumes(self) -> Tensor:
        """A batch [2, 1, 32, 32, 32] of synthetic tubes."""
        from pdegcnn.data.synthetic import draw_tubes

        return torch.stack([to_tensor(draw_tubes(np.random.default_rng(seed)).image) for seed in range(2)]).to(
            self.device
        )

    def batch(self, name: str) -> Tensor:
        """Returns the training batch that suits the config `name`."""
        if name.startswith("rotnist/"):
            return self.digits
        return self.volumes if name.startswith("volume/") else self.patches

    def network(self, name: str) -> nn.Module:
        """Returns the network of a config, whose name may be followed by overrides with spaces between them.

        An untrained one gets the statistics of a batch, without which its features would shrink from layer to layer.
        """
        if name in self.weights:
            return load_model(self.weights[name]).to(self.device)
        from pdegcnn.config.loading import build_model

        torch.manual_seed(0)
        network = build_model(*name.split()).to(self.device)
        torch.optim.swa_utils.update_bn([self.small_patches if _takes_photographs(name) else self.batch(name)], network)
        return network

    def step(self, name: str, batch: Tensor | None = None) -> Work:
        return training_step(self.network(name).train(), self.batch(name) if batch is None else batch)

    def inference(self, name: str, images: Tensor | None = None) -> Work:
        if images is None:
            images = self.image if _takes_photographs(name) else self.batch(name)
        return inference(self.network(name).eval(), images)


def _takes_photographs(name: str) -> bool:
    return not name.startswith(("rotnist/", "volume/"))
