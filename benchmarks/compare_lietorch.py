"""Times drive/cde6 here and in the authors' LieTorch, interleaved, against the same CNN.

LieTorch is tied to an old torch, so it gets an environment of its own (about 5 GB):

    python3.11 -m venv .venv-lietorch
    .venv-lietorch/bin/pip install torch==2.0.1 "numpy<2"
    .venv-lietorch/bin/pip install --no-deps lietorch==0.6.2.post1
    .venv/bin/python benchmarks/compare_lietorch.py .venv-lietorch/bin/python --image PHOTOGRAPH
"""

import argparse
import statistics
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import torch

from pdegcnn.bench.timing import medians
from pdegcnn.bench.workloads import Workloads
from pdegcnn.reports.formats import print_tables
from pdegcnn.reports.tables import Table

# Answers each line, "step" or "inference", with the seconds that it took and the process's peak memory in MB.
PEER = """
import re, sys, time, numpy, torch
from lietorch.models.drive import CDEPdeNN6

torch.set_num_threads(int(sys.argv[2]))
torch.manual_seed(0)
network, pixels = CDEPdeNN6(3), {name: torch.from_numpy(array) for name, array in numpy.load(sys.argv[1]).items()}
for kind in map(str.strip, sys.stdin):
    start = time.perf_counter()
    with torch.set_grad_enabled(kind == "step"):
        out = network.train(kind == "step")(pixels[kind])
    if kind == "step":
        network.zero_grad()
        out.mean().backward()
    peak = int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) * 1024 // 10**6
    print(time.perf_counter() - start, peak, flush=True)
"""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("python", help="the interpreter that has LieTorch")
    parser.add_argument("--image", type=Path, help="a photograph to use in place of synthetic vessels")
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()

    loads, rows = Workloads(torch.device("cpu"), arguments.image), []
    with tempfile.TemporaryDirectory() as folder:
        pixels = Path(folder, "pixels.npz")
        np.savez(pixels, step=loads.patches.numpy(), inference=loads.image.numpy())
        for kind in ("step", "inference"):
            command = [arguments.python, "-c", PEER, str(pixels), str(torch.get_num_threads())]
            works = {name: getattr(loads, kind)(f"drive/{name}") for name in ("cnn6", "cde6")}
            rounds = []
            with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as peer:
                assert peer.stdout is not None
                for _ in range(arguments.rounds):
                    print(kind, file=peer.stdin, flush=True)
                    answer = peer.stdout.readline().split()
                    if not answer:
                        raise SystemExit(f"LieTorch did not run in {arguments.python}.")
                    rounds.append([*medians(works, 3, loads.device).values(), float(answer[0])])
            cnn, ours, theirs = map(statistics.median, zip(*rounds, strict=True))
            rows.append([kind, *(f"{s:.3f}" for s in (cnn, ours, theirs)), f"{theirs / ours:.0f}×", int(answer[1])])
    columns = ["work", "drive/cnn6 (s)", "drive/cde6 (s)", "LieTorch (s)", "LieTorch ÷ ours", "LieTorch's peak (MB)"]
    print_tables([Table("Freshly initialised networks", columns, rows)])


if __name__ == "__main__":
    main()
