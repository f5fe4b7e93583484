from typing import Annotated

import typer

from pdegcnn.cli.common import Overrides, format_scores, resumable


def train(
    config: Annotated[str, typer.Argument(help="A config's name, such as drive/cde6, or a YAML file.")],
    overrides: Overrides = None,
) -> None:
    """Train and test one network, or resume its run.

    Example: pdegcnn train drive/cde6 data.root=DRIVE model.alpha=0.7 out=runs/first
    """
    with resumable():
        from pdegcnn.config.loading import load_config, parse_overrides

        loaded = load_config(config, parse_overrides(overrides or []))

        from pdegcnn.training.train import train

        folder, result = train(loaded)
        if result:
            if result.get("kept_by"):
                print(f"Kept epoch {result['kept_epoch']} of {result['epochs']}, the best by {result['kept_by']}.")
            for split in ("validation", "test"):
                if result[split]:
                    print(f"{result['name']} {split}: {format_scores(result[split])}")
            print(f"The run is in {folder.path}")
