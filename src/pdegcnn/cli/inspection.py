from pathlib import Path
from typing import Annotated

import typer

from pdegcnn.cli.common import Plugins, Scale, Source


def inspect(
    source: Source,
    image: Annotated[Path | None, typer.Option(help="An image to follow through the layers.")] = None,
    out: Annotated[Path, typer.Option(help="The folder for the figures and parameters.csv.")] = Path("inspection"),
    scale: Scale = "auto",
    plugins: Plugins = None,
) -> None:
    """Draw what a network has learned: convection, kernels, lifting filters, orientation scores and equivariance."""
    from pdegcnn.common.figures import plain_text, save_figure
    from pdegcnn.common.files import write_text
    from pdegcnn.inspection import parameters, responses
    from pdegcnn.inspection.example import example_image
    from pdegcnn.inspection.table import parameters_csv
    from pdegcnn.models.networks import check_output_shape
    from pdegcnn.models.parameter_counts import count_parameters, parameters_by_type
    from pdegcnn.models.weights import load_trained
    from pdegcnn.tasks.registry import find_task

    trained = load_trained(source, plugins or ())
    network, example = trained.network, example_image(trained, image, scale)
    check_output_shape(network, min(example.shape[2:]))
    counts = ", ".join(f"{name} {count:,}" for name, count in parameters_by_type(network).items())
    print(f"{count_parameters(network):,} parameters: {counts}")

    errors = responses.measure_equivariance(network, example)
    shown = image.name if image else "a synthetic image"
    print(f"Equivariance error on {shown}: {errors[90]:.1e} at 90°, {errors[45]:.1e} at 45°")
    activation = find_task(trained.facts.task).activation if image and trained.facts.task else None
    figures = {
        "convection": parameters.draw_convection(network),
        "kernels": parameters.draw_kernels(network),
        "tables": parameters.draw_tables(network),
        "lift": parameters.draw_lift(network),
        "scores": responses.draw_scores(network, example, activation) if image else None,
        "equivariance": responses.draw_equivariance(errors, plain_text(shown)),
    }
    for name, figure in figures.items():
        if figure:
            print(save_figure(figure, out / f"{name}.png", pdf=True))
    if table := parameters_csv(network):
        write_text(out / "parameters.csv", table)
        print(out / "parameters.csv")
