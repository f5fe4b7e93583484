"""Runs the benchmark and fills performance.md: python docs/update_performance.py [--image PHOTO] [--digits MNIST]

Any options go to `pdegcnn bench`. A table follows a comment such as `<!-- table: Inference -->`, which has the start of
its title in the benchmark's report.
"""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

from pdegcnn.common.files import write_text

PAGE = Path(__file__).with_name("performance.md")
SUITES = ("unet", "parts", "layers", "networks")
NETWORKS = ("drive/cde6", "drive/gcnn6", "rotnist/cde4", "volume/cde6", "volume/gcnn6", "volume/quick")


def measure(options: list[str]) -> str:
    """Runs the benchmark, and returns its report."""
    with tempfile.TemporaryDirectory() as folder:
        report = Path(folder, "report.md")
        command = [sys.executable, "-m", "pdegcnn", "bench", *SUITES, *(f"--network={name}" for name in NETWORKS)]
        command += ["--device=cpu", "--no-reference", "--repeats=5", f"--out={report}", *options]
        if status := subprocess.run(command).returncode:
            raise SystemExit(status)
        return report.read_text(encoding="utf-8")


def filled(page: str, report: str) -> str:
    """Returns the page with the report's heading and tables in place of its own."""
    heading, *sections = report.split("\n## ")

    def table(found: re.Match[str]) -> str:
        section = next((section for section in sections if section.startswith(found[2])), None)
        if section is None:
            raise SystemExit(f"The benchmark's report has no table '{found[2]}', which {PAGE.name} asks for.")
        return found[1] + section.partition("\n\n")[2].rstrip() + "\n"

    page = re.sub(r"(<!-- table: (.*) -->\n)(\|.*\n)*", table, page)
    return re.sub(r"(<!-- run -->\n)(>.*\n)*", lambda found: f"{found[1]}> {heading.strip()}\n", page)


if __name__ == "__main__":
    measured = measure(sys.argv[1:])
    write_text(PAGE, filled(PAGE.read_text(encoding="utf-8"), measured))
