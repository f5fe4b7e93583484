"""Draws docs/terms.png: python docs/draw_terms.py"""

from pathlib import Path

import torch
from matplotlib.figure import Figure

from pdegcnn import nn, ops
from pdegcnn.common.figures import save_figure
from pdegcnn.geometry import distances, se2
from pdegcnn.layers.curvature import MeanCurvature
from pdegcnn.layers.finsler import harmonic, one_way
from pdegcnn.layers.free import spline_costs
from pdegcnn.layers.semifield import LogDiffusion
from pdegcnn.layers.shock import DiffusionShock

torch.set_grad_enabled(False)
torch.manual_seed(0)


def given(term, **values):
    for name, parameter in term.named_parameters():
        parameter[:] = torch.as_tensor(values[name.rpartition(".")[2]])
    return term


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

trefoil = {"weights": torch.tensor([[0.7, 0, 0, 0, 0, 0.5, 0]])}
shock = given(DiffusionShock(1, "r2", 7), weight=0.8, log_metric=0, log_contrast=-5, log_softness=-4)
later = {
    "Finsler dilation": nn.Dilation(1, "r2", kernel_size=21, distance=harmonic, parameters=trefoil)(image),
    "semifield, μ = 8": given(LogDiffusion(1, "r2", 15), weight=1, mu=8)(image, 3),
    "semifield, μ = −8": given(LogDiffusion(1, "r2", 15), weight=1, mu=-8)(image, 0.5),
    "diffusion-shock": nn.Splitting(shock, time=4, iterations=4)(image),
    "mean curvature flow": MeanCurvature(1, "r2", fastest=2)(image, 4),
}

# A point that heads right, dilated, is 1 − cost. Its surroundings are sampled more finely than a stencil is.
turn, fine = torch.linspace(-torch.pi, torch.pi, 97), torch.linspace(-4, 4, 129)
c = se2.log(torch.stack(torch.meshgrid(turn, fine, fine, indexing="ij")[::-1], -1)).movedim(-1, 0)
car = torch.tensor([[1.0, 64, 1]]) / 12  # an anisotropy of 8
costs = {
    "logarithmic distance": torch.tensordot(car, c * c, 1),
    "half-angle distance": distances.half_angle(c, car),
    "combined distance": distances.combined(c, car),
    "Finsler": one_way(c, torch.tensor([[1.0, 9, 64, 1]]) / 12),
    "free, at random": spline_costs(c, 2, 3 + 3 * torch.randn(1, 12, 12, 12)),
}
spread = {title: 1 - cost[None] + cost.min() for title, cost in costs.items()}

rows = {"on ℝ²": plane, "on M₂, then projected": lifted, "later terms on ℝ²": later, "one point of M₂, dilated": spread}
figure = Figure((10.5, 9.2), layout="constrained")
for panels, (label, results) in zip(figure.subplots(len(rows), 5), rows.items(), strict=True):
    white = nn.Projection()(score).max() if results is lifted else 1
    for panel, (title, u) in zip(panels, results.items(), strict=True):
        panel.imshow((nn.Projection()(u) if u.dim() == 5 else u)[0, 0], cmap="gray", vmin=0, vmax=white)
        panel.set(title=title, xticks=[], yticks=[])
    panels[0].set_ylabel(label)
save_figure(figure, Path(__file__).with_name("terms.png"), dpi=100)
