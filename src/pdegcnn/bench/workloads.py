"""The pixels and the work that are timed. Pixels matter: how many taps a dilation tries depends on them."""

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
from pdegcnn.datasets.preprocessing.unlabelled import read_unlabelled
from pdegcnn.datasets.spec import DataSpec
from pdegcnn.errors import InputError
from pdegcnn.geometry.images import resize
from pdegcnn.models.weights import load_model

IMAGE = (584, 565)


@dataclass
class Workloads:
    device: torch.device
    photograph: Path | None = None
    digits_root: Path | None = None
    weights: dict[str, str] = field(default_factory=dict)  # for a config's name, the trained weights to use

    @cached_property
    def image(self) -> Tensor:
        """[1, 3, 584, 565]"""
        if self.photograph is None:
            from pdegcnn.data.synthetic import draw_vessels

            tiles = [to_tensor(draw_vessels(np.random.default_rng(seed), 73).image) for seed in range(16)]
            mosaic = torch.stack(tiles).view(4, 4, 3, 73, 73).permute(2, 0, 3, 1, 4).reshape(1, 3, 292, 292)
            return resize(mosaic, *IMAGE).to(self.device)
        found = list_files(self.photograph) if self.photograph.is_dir() else [self.photograph]
        if not found:
            raise InputError(f"There are no images in {self.photograph}.")
        pixels = read_unlabelled(found[0], Reader(3), DataSpec(), []).pixels
        return resize(to_tensor(pixels)[None], *IMAGE).to(self.device)

    @cached_property
    def patches(self) -> Tensor:
        """[8, 3, 64, 64], along the diagonal."""
        return torch.cat([self.image[..., start : start + 64, start : start + 64] for start in range(100, 420, 40)])

    @cached_property
    def small_patches(self) -> Tensor:
        """[4, 3, 48, 48], a batch of the tuned recipe."""
        return self.patches[::2, :, :48, :48].contiguous()

    @cached_property
    def digits(self) -> Tensor:
        """[256, 1, 28, 28]: MNIST's, or synthetic strokes on black."""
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
        """[2, 1, 32, 32, 32]: synthetic tubes."""
        from pdegcnn.data.synthetic import draw_tubes

        return torch.stack([to_tensor(draw_tubes(np.random.default_rng(seed)).image) for seed in range(2)]).to(
            self.device
        )

    def batch(self, name: str) -> Tensor:
        return getattr(self, {"rotnist": "digits", "volume": "volumes"}.get(name.partition("/")[0], "patches"))

    def network(self, name: str) -> nn.Module:
        """`name` is a config, and any overrides after spaces.

        A fresh one gets the statistics of a batch, without which its features would shrink from layer to layer.
        """
        if name in self.weights:
            return load_model(self.weights[name]).to(self.device)
        from pdegcnn.config.loading import build_model

        torch.manual_seed(0)
        network = build_model(*name.split()).to(self.device)
        torch.optim.swa_utils.update_bn([self.small_patches if name.startswith("drive") else self.batch(name)], network)
        return network

    def step(self, name: str, batch: Tensor | None = None) -> Work:
        return training_step(self.network(name).train(), self.batch(name) if batch is None else batch)

    def inference(self, name: str, images: Tensor | None = None) -> Work:
        if images is None:
            images = self.image if name.startswith("drive") else self.batch(name)
        network = self.network(name).eval()
        return torch.no_grad()(lambda: network(images))
