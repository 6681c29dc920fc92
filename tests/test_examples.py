"""Every example runs, and prints what it promises."""

import re
import runpy
import sys
from pathlib import Path

import pytest

FOLDER = Path(__file__).parents[1] / "examples"
QUICK_ARGUMENTS = {
    "paper_chan": ["--parts", "order", "--draws", "200"],
    "paper_li_liu_zhang": ["--quick", "--draws", "500"],
    "paper_lin": ["--replicates", "50"],
    "paper_polasek": ["--priors", "published", "--factors", "2", "--draws", "1000"],
    "paper_yamaguchi": ["--parts", "simulation", "marks", "--replicates", "8", "--rows", "200"],
}
SLOW = ("paper_chan", "paper_li_liu_zhang", "paper_lin", "paper_polasek")
SLOW += ("athletes", "questionnaire", "tune_through_the_fit")
# Patterns that each example's output must hold. A new example needs an entry.
EXPECTED = {
    "athletes": [
        r"Best by BIC: skew_t, 4 factors",
        r"Note: Heywood case",
        r"df +6\.0\d+ \(1\.2\d+\)",
        r"tail_probability.*\n132 ",
    ],
    "dental_outliers": [r"contaminated +422\.97\n", r"Outliers: M09, M13\n"],
    "heavy_tailed_network": [r"learned df: [2-5]\.\d", r"t: +-\d+\.\d+\n", r"better by [1-9]\.\d"],
    "paper_chan": [
        r"\n2 +AUD, EUR +-6718\.[34]\d ",
        r"\n +AUD, KRW +-6718\.[34]\d ",
        r"two factors against one: 16[12]\.\d; by Savage-Dickey \d{4};",
    ],
    # The posterior means agree with those of a separate, plain data augmentation.
    "paper_li_liu_zhang": [
        r"\nt +2 +-1605\.82 +8\.42 ",
        r"\npx_ecme +1[67]\d\d .*\necme +2[23]\d\d ",
        r"\nloadings\[y30, F1\] +0\.9[23]\d+ +0\.02\d+ +0\.5[12]\d+ ",
        r"\nuniquenesses\[y1\] +0\.28\d+ +0\.0[12]\d+ +0\.12\d+ ",
        r"Saved li_figure_6_9\.png",
    ],
    "paper_lin": [
        r"\nHc +1\.489 +10\.374 +1\.489 +10\.374\n",
        r"\n4 +-639\.65 +-590\.62 +-607\.4\d +-559\.1\d +-639\.65 ",
        r"\nHt +0\.0\d+ +0\.5\d+ +-0\.1\d+ +0\.\d+ +-0\.6\d+ ",
        r"Saved lin_figure_3\.png",
    ],
    "paper_polasek": [
        r"\nhis eigenvalues +0\.739 0\.793 0\.842 0\.879 0\.914 0\.948 0\.977 1\.000\n",
        r"Best by evidence: n_factors=2, outliers=True",
        r"\n10 +(1\.00|0\.9\d) +1\d\.\d\d ",
        r"Saved polasek_figure_3\.png",
    ],
    "paper_yamaguchi": [
        r"\ncontaminated +129 +365 +383\n",
        r"\ncontaminated( +\d{2,3}){8} +116 +66 +65 +66\n",
        r"Table 17: mean squared error",
        r"\n1 +2\.4[67] +-0\.5[56]\n",
        r"\nt 1 +3532\.51 +3532\.50 +16 ",
    ],
    "questionnaire": [
        r"The KMO measure is 0\.84",
        r"\nmap +5 ",
        r"\n\| N1 +\| +0\.86 \|",
        r"\nNeuroticism +0\.78\d +0\.81\d ",
        r"\nOpenness +F\d +0\.97\d ",
        r"\nrmsea +0\.074\n",
        r"\nscalar +147\.1\d+ +20 ",
        r"Saved report\.md",
    ],
    "readme_picture": [r"Saved fit\.png: a t fit with \d+\.\d degrees"],
    "rolling_windows": [r"300 windows", r"calm +1\d\.\d+\n", r"turbulent +[2-4]\.\d"],
    "tune_through_the_fit": [r"half-life: +\d{2,3} rows", r"improved by [1-9]\d*\.\d"],
}


def test_every_example_has_expectations():
    assert {path.stem for path in FOLDER.glob("*.py")} == EXPECTED.keys()


@pytest.fixture
def run(capsys, monkeypatch, tmp_path):
    def run(name, arguments, patterns):
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", [name, *arguments])
        runpy.run_path(str(FOLDER / f"{name}.py"), run_name="__main__")
        output = capsys.readouterr().out
        for pattern in patterns:
            assert re.search(pattern, output), f"{pattern!r} is not in:\n{output}"

    return run


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW)) for name in EXPECTED]
)
def test_example_prints_its_results(name, run, request):
    if "JAXFA_DATA" in (FOLDER / f"{name}.py").read_text():
        request.getfixturevalue("external_data")  # It skips the test if there are none.
    run(name, QUICK_ARGUMENTS.get(name, []), EXPECTED[name])


@pytest.mark.slow
@pytest.mark.usefixtures("external_data")
@pytest.mark.parametrize(
    ("part", "patterns"),
    [
        (
            "counts",
            [r"\n2 +-6777\.\d+ +0\.0\d +-2\.\d+ +-192\n", r"Table 3: .*\n.*\n.*\n1 +-\d{4}\."],
        ),
        ("figures", [r"\nGZ, plain +\d+\.\d+ ", r"Saved chan_figure_2\.png"]),
    ],
)
def test_the_rest_of_chan_and_others(run, part, patterns):
    run("paper_chan", ["--parts", part], patterns)


@pytest.mark.slow
def test_the_thesis_growth_tables(run):
    patterns = [r"\nmodel 9 +398\.58 +399\.30 +16 ", r"\nt +211\.65 +223\.13 ", r"Table 12: means"]
    run("paper_yamaguchi", ["--parts", "growth"], patterns)
