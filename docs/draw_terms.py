"""Draws docs/terms.png: python docs/draw_terms.py"""

from pathlib import Path

import torch
from matplotlib.figure import Figure

from pdegcnn import nn, ops
from pdegcnn.common.figures import save_figure

y, x = torch.meshgrid(*[torch.arange(-32.0, 33)] * 2, indexing="ij")
across, diagonal = torch.exp(-(y**2) / 3) * (x.abs() < 22) * ((x + 13).abs() > 2), torch.exp(-((x - y) ** 2) / 6)
image = torch.maximum(across, diagonal * ((x + y).abs() < 36))
image += torch.exp(-((x - 14) ** 2 + (y + 16) ** 2) / 4)
image = image.clamp(max=1)[None, None]

plane = {
    "input": image,
    "convection": ops.convection(image, torch.tensor([[0.0, 7.0]])),
    "diffusion": ops.diffusion(image, torch.ones(1, 2), 15, t=3),
    "dilation": ops.dilation(image, torch.full((1, 2), 0.3), 15),
    "erosion": ops.erosion(image, torch.tensor([[0.1, 0.1]]), 15, alpha=1),
}
score = nn.CakeLift(21)(image).clamp(min=0)
along = torch.tensor([[0.01, 8.0, 30.0]])  # cheap forward, and dear sideways and in orientation
lifted = {
    "input, lifted": score,
    "convection sideways": ops.convection(score, torch.tensor([[0.0, 5.0, 0.0]])),
    "diffusion along lines": ops.diffusion(score, 8 * along, (1, 21, 21)),
    "dilation along lines": ops.dilation(score, 2 * along, (1, 21, 21)),
    "erosion along lines": ops.erosion(score, along, (1, 21, 21)),
}

figure = Figure((10.5, 4.6), layout="constrained")
for panels, space, results in zip(
    figure.subplots(2, 5), ("on ℝ²", "on M₂, then projected"), (plane, lifted), strict=True
):
    pictures = [(nn.Projection()(u) if u.dim() == 5 else u)[0, 0] for u in results.values()]
    for panel, title, picture in zip(panels, results, pictures, strict=True):
        panel.imshow(picture, cmap="gray", vmin=0, vmax=pictures[0].max())
        panel.set(title=title, xticks=[], yticks=[])
    panels[0].set_ylabel(space)
save_figure(figure, Path(__file__).with_name("terms.png"), dpi=100)
