"""Fills performance.md from a report of `pdegcnn bench --out`: python docs/update_performance.py REPORT

A table follows a comment such as `<!-- table: Operators -->`, which has the start of its title in the report.
"""

import re
import sys
from pathlib import Path

from pdegcnn.common.files import write_text

PAGE = Path(__file__).with_name("performance.md")


def filled(page: str, report: str) -> str:
    heading, *sections = report.split("\n## ")

    def table(found: re.Match[str]) -> str:
        section = next((section for section in sections if section.startswith(found[2])), None)
        if section is None:
            raise SystemExit(f"The report has no table '{found[2]}'. Run the command at the top of {PAGE.name}.")
        return found[1] + section.partition("\n\n")[2].rstrip() + "\n"

    page = re.sub(r"(<!-- table: (.*) -->\n)(\|.*\n)*", table, page)
    return re.sub(r"(<!-- run -->\n)(>.*\n)*", lambda found: f"{found[1]}> {heading.strip()}\n", page)


if __name__ == "__main__":
    write_text(PAGE, filled(PAGE.read_text(encoding="utf-8"), Path(sys.argv[1]).read_text(encoding="utf-8")))
