from pdegcnn.cli.common import Overrides, resumable


def demo(overrides: Overrides = None) -> None:
    """Let a PDE network, a G-CNN and a U-Net complete broken lines in equal time: offline, in a few minutes."""
    with resumable():
        from pdegcnn.common.forkserver import warm_up

        warm_up()
        from pdegcnn.config.loading import parse_overrides
        from pdegcnn.demo import run_demo

        if figure := run_demo(parse_overrides(overrides or [])):
            print(f"Their predictions are in {figure}")
