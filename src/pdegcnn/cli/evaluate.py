import json
import sys
from typing import Annotated

import typer

from pdegcnn.cli.common import Overrides, Plugins, Scale, Source, format_scores


def evaluate(
    source: Source,
    overrides: Overrides = None,
    split: Annotated[
        str | None, typer.Option(help="test, validation, train or all; by default the first that exists.")
    ] = None,
    scale: Scale = "auto",
    as_json: Annotated[bool, typer.Option("--json", help="Print the scores as JSON.")] = False,
    plugins: Plugins = None,
) -> None:
    """Score weights on labelled data.

    Example: pdegcnn evaluate runs/first data.root=STARE
    """
    from pdegcnn.config.loading import parse_overrides
    from pdegcnn.inference.evaluate import evaluate
    from pdegcnn.models.weights import load_trained

    changes = parse_overrides(overrides or [])
    listed = changes.pop("plugins", None) or []
    trained = load_trained(source, [*(plugins or ()), *map(str, listed if isinstance(listed, list) else [listed])])
    bar = sys.stdout.isatty() and not as_json
    result = evaluate(trained, source, {"trainer.enable_progress_bar": bar} | changes, split, scale)
    print(
        json.dumps(result)
        if as_json
        else f"{result['split']} ({result['images']} images): {format_scores(result['scores'])}"
    )
