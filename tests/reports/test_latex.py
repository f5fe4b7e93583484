import itertools
import re
import shutil
import subprocess
from pathlib import Path

import pytest
from report_support import reported, without_figures, write_networks, write_run
from support import ROOT, succeed


def test_the_best_is_bold_and_significance_is_marked():
    write_networks({"unet": 0, "ours": 0.1, "worse": -0.1})
    reported("--baseline", "unet")
    scores = Path("runs/report.tex").read_text().partition(r"\end{table}")[0]
    lines = {line.split()[0]: line for line in scores.splitlines() if " & " in line}
    assert (lines["ours"].count(r"\textbf"), lines["ours"].count("^{*}")) == (2, 2)  # and HD95, where lower is better
    assert (lines["worse"].count(r"\textbf"), lines["worse"].count(r"^{\dagger}")) == (0, 2)
    assert not re.search(r"textbf|\^", lines["unet"])
    assert all(rule in scores for rule in (r"\toprule", r"\midrule", r"\bottomrule"))


def test_two_swept_keys_give_rows_and_columns():
    for alpha, depth in itertools.product((0.6, 0.7, 0.8), (4, 6)):
        if (alpha, depth) != (0.7, 4):
            write_run("mine", [alpha + depth / 100 - 0.05], {"model.alpha": alpha, "model.depth": depth})
    reported()
    grid = r"""$\alpha$ & depth = 4 & depth = 6 \\
\midrule
0.6 & 0.6400 & 0.6600 \\
0.7 &  & 0.7600 \\
0.8 & 0.8400 & \textbf{0.8600} \\"""
    assert grid in Path("runs/report.tex").read_text()


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_tables_compile_and_fit_the_text_width():
    organs = {f"dice/organ number {number}": 0.5 for number in range(14)}
    for number in range(45):
        name = r"W" * 70 + r"_Ω&%$#{}\^~[*]²" if number == 0 else "many"
        write_run(name, [0.5], {"model.width": 1 + number, "data.root": "a_long/" * 14}, pooled=organs)
    shutil.copytree(ROOT / "experiments/results/study_lines", "runs/study")
    with without_figures():
        succeed("report", "runs", "--baseline", "folder/strided_unet")
    preamble = r"\documentclass{article}\usepackage{booktabs}"
    Path("paper.tex").write_text(preamble + r"\begin{document}\input{runs/report.tex}\end{document}")
    done = subprocess.run(["pdflatex", "-interaction=nonstopmode", "paper.tex"], capture_output=True, check=False)
    log = done.stdout.decode(errors="replace")
    assert done.returncode == 0, log
    assert not re.findall("Overfull.*|Float too large.*", log)
