"""The manual's examples run, and its links lead somewhere."""

import re
from pathlib import Path

import pandas as pd
import pytest
from typer.testing import CliRunner

import msestimate as ms
from msestimate.cli import app
from msestimate.core.size_limits import LIMITS

ROOT = Path(__file__).parent.parent
PAGES = [
    *sorted(ROOT.glob("*.md")),
    *sorted(ROOT.glob("docs/*.md")),
    *sorted(ROOT.glob("case_studies/**/README.md")),
]


def code_of(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL))


@pytest.mark.parametrize(
    ("page", "printed"),
    [
        ("README.md", "npv quantile 0.995"),
        ("docs/panels.md", "622 subjects"),
        ("docs/models.md", "3 -> 4"),
        ("docs/clocks.md", "0.00270"),
        ("docs/files.md", "1,785"),
        ("docs/exposures-and-counts.md", "Observed transitions"),
        ("docs/experience.md", "Experience of 19,209 policies"),
        ("docs/published-tables.md", "94,846"),
        ("docs/standard-tables.md", "table_ratios"),
        ("docs/trends.md", "2042.5"),
        ("docs/fitting.md", "Generalized Linear Model"),
        ("docs/priors.md", "from the prior"),
        ("docs/hidden-states.md", "likeliest"),
        ("docs/aging.md", "lifespan"),
        ("docs/aging-costs.md", "412.8"),
        ("docs/lives.md", "cost per QALY gained"),
        ("docs/long-term-care.md", "Numerical standard error"),
        ("docs/yearly-costs.md", "quantile 0.995"),
        ("docs/portfolios.md", "parameter risk"),
        ("docs/policies.md", "unreported claims"),
        ("docs/cost-of-illness.md", "mean"),
        ("docs/from-msm.md", "-2 log L = 3968.8"),
        ("docs/intervals.md", "resamples failed"),
        ("docs/parallel.md", "20 draws"),
        ("docs/large-data.md", "approximate"),
        ("docs/checking-fits.md", "found something wrong"),
        ("docs/comparing-models.md", "premium under each model"),
    ],
)
def test_examples_run(page, printed, capsys):
    exec(code_of(ROOT / page), {})
    assert printed in capsys.readouterr().out


def test_the_example_of_a_life_gives_the_figures_in_its_comments():
    names = {}
    exec(code_of(ROOT / "docs/lives-and-money.md"), names)
    assert float(names["life"].expectancy()["total"]) == pytest.approx(17.14, abs=0.005)
    assert float(names["life"].premium(names["cover"])) == pytest.approx(1785.71, abs=0.005)


def test_the_tutorial_runs_block_by_block(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names, text = {}, (ROOT / "docs/tutorial.md").read_text(encoding="utf-8")
    for language, block in re.findall(r"```(\w+)\n(.*?)```", text, re.DOTALL):
        if language == "python":
            exec(block, names)
        elif language == "toml":
            Path("visits.toml").write_text(block, encoding="utf-8")
        else:
            for command in block.splitlines():
                result = CliRunner().invoke(app, command.removeprefix("msestimate ").split())
                assert result.exit_code == 0, result.output
    row = pd.read_csv("visits-output/results.csv").query("model == 'by_age' and quantity == 'premium'")
    assert row.estimate.item() == pytest.approx(float(names["life"].premium(names["cover"])))
    assert "by_age" in capsys.readouterr().out


def test_the_api_page_has_every_public_name():
    listed = re.findall(r"::: msestimate\.(\w+)\n", (ROOT / "docs/api.md").read_text(encoding="utf-8"))
    assert sorted(listed) == sorted(ms.__all__)


def test_links_lead_to_files():
    links = [
        (page, link)
        for page in PAGES
        for link in re.findall(r"\]\(([^):#]+)[)#]", page.read_text(encoding="utf-8"))
    ]
    assert links
    assert [link for page, link in links if not (page.parent / link).exists()] == []


def test_the_page_of_limits_has_every_limit():
    page = (ROOT / "docs/limits.md").read_text(encoding="utf-8")
    assert re.findall(r"\| ([\d,]+) \|", page) == [f"{limit.most:,}" for limit in LIMITS.values()]


@pytest.mark.parametrize("page", ["docs/architecture.md", "CONTRIBUTING.md"])
def test_the_source_files_that_a_page_names_exist(page):
    named = re.findall(r"`([a-z_]+/[a-z_/]*(?:\.py)?)`", (ROOT / page).read_text(encoding="utf-8"))
    assert named
    found = [name for name in named if (ROOT / name).exists() or (ROOT / "msestimate" / name).exists()]
    assert set(named) - set(found) <= {"site/"}
