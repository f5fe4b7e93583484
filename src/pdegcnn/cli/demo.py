from pdegcnn.cli.common import Overrides, resumable


def demo(overrides: Overrides = None) -> None:
    """Train a CNN, a G-CNN and a PDE network on synthetic vessels and compare them: offline, in about three minutes."""
    with resumable():
        from pdegcnn.config.loading import parse_overrides
        from pdegcnn.demo import run_demo

        print(f"\nTheir predictions are in {run_demo(parse_overrides(overrides or []))}")
