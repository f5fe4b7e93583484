import os
import warnings

from pdegcnn.errors import RunError


def doctor() -> None:
    """Say which kernels are in use, and why. This compiles them if need be."""
    import torch

    from pdegcnn import _machine
    from pdegcnn._resources import cache_folder
    from pdegcnn.layers.plugins import all_layers, load_installed
    from pdegcnn.ops.backends import Status, status

    def show(topic: str, text: object) -> None:
        print(f"{topic:10}{text}", flush=True)

    show("versions", ", ".join(f"{name} {version}" for name, version in _machine.versions().items()))
    show("machine", _machine.describe(_machine.hardware(torch.device("cpu"))))
    show("cache", cache_folder())
    show("mode", f"PDEGCNN_BACKEND={os.environ.get('PDEGCNN_BACKEND') or 'auto'}")
    refused = False
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # they would only repeat what is shown
        for device in ("cpu", "cuda"):
            if device == "cuda" and not torch.cuda.is_available():
                show(device, "no GPU is visible" if torch.version.cuda else "this torch is not a CUDA build")
                continue
            try:
                found = status(device)
            except RunError as error:
                found, refused = Status("none", str(error)), True
            show(device, f"{'native' if found.backend == device else found.backend} kernels: {found.reason}")
        show("layers", ", ".join(all_layers()))
    for problem in load_installed().values():
        show("plugin", problem)
    if refused:
        raise SystemExit(1)
