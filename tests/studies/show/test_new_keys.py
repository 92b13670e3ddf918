"""`hjb show` for constraints, exits, walls, jumps and endless horizons; and LaTeX that compiles."""

import shutil
import subprocess
from pathlib import Path
from xml.etree import ElementTree

import pytest

import reduced_models
from studies._show import describe, sections
from studies._show.notation import as_mathml

FEATURES = Path(__file__).parents[2] / "cases/features"


@pytest.mark.parametrize(
    ("case", "lines"),
    [
        ("growth", ["0.05*U = max_{m} {", "integral_0^inf exp(-0.05*t)*", "+ 0.05*lambda_k"]),
        ("two_exits", ["0 = min_{u} {1 + u*U_x + 0.32*U_{x,x}}", "U = 1/2 where x >= 1"]),
        ("between_walls", ["U_x = 0 where x = 0", "U_x = 0 where x = 1"]),
        ("wall", ["x <= 1/9 always", "lambda_x' = -nu_wall"]),
        ("budget", ["dpatience_spent = u dt", "lambda_patience_spent(100) = nu_patience"]),
        ("budget_on_average", ["u**2 dt <= 0.3 on average", "clip(-U_x/(2*nu_effort),"]),
        ("jumps_whole_people", ["+ I*[U(I - 1) - U]", "I' = 3*I*(1 - u)*(50 - I)/100 - I"]),
        ("jumps_portfolio", ["0.1*[U(X - 0.4*X*p) - U]", "H_p = 0.11*X*lambda_X"]),
    ],
)
def test_the_equations_are_the_textbook_ones(case, lines):
    model = reduced_models.load(FEATURES / f"{case}.toml")
    text = " ".join(describe(model).split())
    assert [line for line in lines if line not in text] == []
    for equation in (each for section in sections(model) for each in section.equations):
        markup = as_mathml(equation).replace("<wbr>", "").replace("&Exponential", "&amp;")
        assert len(ElementTree.fromstring(f"<p>{markup}</p>")) > 0


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_the_latex_of_every_model_compiles(tmp_path):
    sources = [*reduced_models.names(), *sorted(FEATURES.glob("*.toml"))]
    pages = (describe(reduced_models.load(source), latex=True) for source in sources)
    (tmp_path / "all.tex").write_text(
        "\\documentclass{article}\\usepackage{amsmath}\\begin{document}\n"
        + "\n\\newpage\n".join(pages)
        + "\n\\end{document}\n",
        "utf-8",
    )
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "all.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, errors="replace")
    assert done.returncode == 0, done.stdout[-2000:]
    assert "Missing character" not in (tmp_path / "all.log").read_text(errors="replace")
