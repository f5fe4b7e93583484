"""A CNN, a G-CNN and a PDE network side by side on synthetic vessels."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure

from pdegcnn.common.figures import save_figure
from pdegcnn.config.loading import load_config
from pdegcnn.config.spec import folder_name
from pdegcnn.data.catalog import open_data
from pdegcnn.models.weights import load_model
from pdegcnn.reports.formats import print_tables
from pdegcnn.reports.tables import Table
from pdegcnn.training.train import train

NETWORKS = {"CNN": "demo/cnn6", "G-CNN": "demo/gcnn6", "PDE network": "demo/cde6"}
_SHOWN = 3


def run_demo(overrides: Mapping[str, Any]) -> Path:
    out = Path(overrides.get("out") or "runs/demo").expanduser()
    configs = {label: load_config(name, {"wandb.mode": "offline", **overrides}) for label, name in NETWORKS.items()}
    outcomes = {}
    for label, config in configs.items():
        config.out = str(out / folder_name(config))
        folder, result = train(config)
        if result:
            outcomes[label] = folder, result

    rows = [
        [label, r["parameters"], f"{r['test']['dice']:.3f}", round(r["seconds"])] for label, (_, r) in outcomes.items()
    ]
    print_tables(
        [Table("Synthetic crossing vessels, one seed", ["network", "parameters", "test Dice", "training (s)"], rows)]
    )

    test = open_data(configs["CNN"].data, configs["CNN"].model.in_channels).splits["test"]
    images, labels = (torch.cat([test.batch([i], 0)[key] for i in range(_SHOWN)]) for key in ("image", "target"))
    columns = {"synthetic image": images.mean(1), "true vessels": labels[:, 0]}
    with torch.no_grad():
        for label, (folder, result) in outcomes.items():
            title = f"{label}\n{result['parameters']:,} parameters\nDice {result['test']['dice']:.3f}"
            columns[title] = load_model(folder.path)(images).sigmoid()[:, 0]
    figure = Figure((2.1 * len(columns), 2.1 * _SHOWN + 0.7), layout="constrained")
    for panels, (title, pictures) in zip(figure.subplots(_SHOWN, len(columns)).T, columns.items(), strict=True):
        panels[0].set_title(title, fontsize="medium")
        for panel, picture in zip(panels, pictures, strict=True):
            panel.imshow(picture, cmap="gray")
            panel.set_axis_off()
    return save_figure(figure, out / "predictions.png")
