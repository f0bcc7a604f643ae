"""The manual's example and the case studies run, and give the figures that their pages print."""

import re

from study.studies import ROOT, results, run

from msestimate.report.wording import headlines
from msestimate.study.reader import read_study
from msestimate.study.runner import run_study


def test_the_manuals_example_runs_and_its_quantities_are_listed(tmp_path):
    page = (ROOT / "docs" / "study-files.md").read_text(encoding="utf-8")
    findings = run(tmp_path, re.search(r"```toml\n(.*?)```", page, flags=re.S)[1])
    assert findings.warnings == ()
    listed = re.findall(r"^\| `(\w+)` \|", page.partition("| `quantity` |")[2], flags=re.M)
    assert set(results(findings).index.get_level_values("quantity")) == set(listed)


def test_the_cav_page_prints_the_studys_answers():
    folder = ROOT / "case_studies" / "cav"
    page = (folder / "README.md").read_text(encoding="utf-8")
    findings = run_study(read_study(folder / "study.toml"))
    assert findings.warnings == ()
    for model in findings.models:
        assert f"{-2 * model.fit.loglik:,.2f} | {model.fit.aic:,.2f}" in page
        for life in model.lives:
            assert (
                " | ".join(f"{n.estimate} ({n.interval})" for n in (row.numbers for row in headlines(life)))
                in page
            )
