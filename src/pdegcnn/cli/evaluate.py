import json
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from pdegcnn.cli.common import Overrides, Plugins, Scale, format_scores
from pdegcnn.cli.predict import Mirror, Runs, Threshold

Split = Annotated[str | None, typer.Option(help="test, validation, train or all; by default the first that exists.")]


def evaluate(
    source: Runs,
    overrides: Overrides = None,
    split: Split = None,
    scale: Scale = "auto",
    mirror: Mirror = False,
    threshold: Threshold = None,
    cases: Annotated[Path | None, typer.Option(help="Write each case's scores to this CSV file.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the scores as JSON.")] = False,
    plugins: Plugins = None,
) -> None:
    """Score weights on labelled data.

    Example: pdegcnn evaluate runs/first data.root=STARE "scores=[cldice,hd95]"
    """
    from pdegcnn.inference.evaluate import evaluate
    from pdegcnn.inference.runs import load_runs

    changes, files = keys_and_plugins(overrides, plugins)
    changes = {"trainer.enable_progress_bar": sys.stdout.isatty() and not as_json} | changes
    if result := evaluate(load_runs(source, files), changes, split, scale, mirror, cases, threshold):
        counts = f"{result['images']} images" + (f", {result['runs']} runs" if "runs" in result else "")
        print(json.dumps(result) if as_json else f"{result['split']} ({counts}): {format_scores(result['scores'])}")


def keys_and_plugins(overrides: list[str] | None, plugins: list[str] | None) -> tuple[dict[str, Any], list[str]]:
    """plugins=[...] is another way to write --plugin."""
    from pdegcnn.config.loading import parse_overrides

    changes = parse_overrides(overrides or [])
    listed = changes.pop("plugins", None) or []
    return changes, [str(file) for file in (*(plugins or ()), *(listed if isinstance(listed, list) else [listed]))]
