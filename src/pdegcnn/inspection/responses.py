"""What a network makes of an image."""

from contextlib import ExitStack

import torch
from matplotlib.figure import Figure
from torch import Tensor

from pdegcnn.data.images import to_pil
from pdegcnn.inspection.parameters import orientation_names
from pdegcnn.models.body import named_blocks
from pdegcnn.models.equivariance import equivariance_error
from pdegcnn.models.networks import Network

_COLUMNS = 8
ANGLES = range(0, 181, 5)


@torch.no_grad()
def draw_scores(network: Network, image: Tensor) -> Figure:
    """A row for each layer: the channel that varies most with orientation, or the first channels if there is none.

    A volume is shown by its middle slice.
    """
    dimensions, outputs = network.spec.dimensions, {}
    layers = {"stem": network.stem} | named_blocks(network.blocks)

    def flat(u: Tensor) -> Tensor:
        return (u[..., u.shape[-3] // 2, :, :] if dimensions == 3 else u).clone()

    with ExitStack() as hooks:
        for layer in layers.values():
            hooks.enter_context(layer.register_forward_hook(lambda layer, _, u: outputs.update({layer: flat(u)})))
        logits = network(image)
    features = {name: outputs[layer] for name, layer in layers.items()}

    figure = Figure((1.45 * _COLUMNS + 0.6, 1.55 * (len(features) + 1) + 0.4), layout="constrained")
    rows = figure.subplots(len(features) + 1, _COLUMNS)
    for panel in rows.flat:
        panel.set(xticks=[], yticks=[], frame_on=False)
    rows[0, 0].imshow(to_pil(flat(image)[0]).convert("RGB"))
    rows[0, 0].set_title("image", fontsize="small")
    if network.spec.dense:
        logits = flat(logits)[0]
        foreground = logits[0].sigmoid() if len(logits) == 1 else 1 - logits.softmax(0)[0]
        rows[0, 1].imshow(foreground, cmap="gray", vmin=0, vmax=1)
        rows[0, 1].set_title("prediction", fontsize="small")

    for panels, (name, (u,)) in zip(rows[1:], features.items(), strict=True):
        if u.dim() == 4:
            channel, count = int(u.var(1, correction=0).mean((1, 2)).argmax()), u.shape[1]
            names = orientation_names(count, dimensions)
            planes = {names[o]: u[channel, o] for o in range(0, count, -(-count // _COLUMNS))}
            panels[0].set_ylabel(f"{name}\nchannel {channel}")
        else:
            planes = {f"channel {c}": plane for c, plane in enumerate(u[:_COLUMNS])}
            panels[0].set_ylabel(name)
        low, high = torch.stack(list(planes.values())).flatten().quantile(torch.tensor([0.005, 0.995])).tolist()
        for panel, (title, plane) in zip(panels, planes.items(), strict=False):
            panel.imshow(plane, cmap="magma", vmin=low, vmax=high)
            panel.set_title(title, fontsize="small")
    figure.suptitle("Orientation scores, layer by layer" if features["stem"].dim() == 5 else "Features, layer by layer")
    return figure


def draw_equivariance(errors: dict[int, float], source: str) -> Figure:
    figure = Figure((7, 3.4), layout="constrained")
    panel = figure.subplots()
    panel.plot(list(errors), list(errors.values()), ".-", clip_on=False)
    panel.set(
        title=f"Equivariance error on {source}", xlabel="rotation (degrees)", ylabel="relative error of the logits"
    )
    panel.set(xticks=range(0, 181, 45), xlim=(0, 180), ylim=(0, None))
    panel.grid(alpha=0.25)
    return figure


def measure_equivariance(network: Network, image: Tensor) -> dict[int, float]:
    return {angle: equivariance_error(network, image, angle) for angle in ANGLES}
