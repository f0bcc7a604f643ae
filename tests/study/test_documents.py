"""The manual's example and the case studies run, and give the figures that their pages print."""

import re
from dataclasses import replace

import pytest
from study.studies import ROOT, edited, results, run

from msestimate.study.reader import read_study
from msestimate.study.runner import run_study


def test_the_manuals_example_runs_and_its_quantities_are_listed(tmp_path):
    page = (ROOT / "docs" / "study-files.md").read_text(encoding="utf-8")
    example = re.search(r"```toml\n(.*?)```", page, flags=re.S)[1]
    findings = run(tmp_path, edited(example, "seed = 1", "seed = 1\ndraws = 100"))
    assert findings.warnings == ()
    listed = re.findall(r"^\| `(\w+)` \|", page.partition("| `quantity` |")[2], flags=re.M)
    assert set(results(findings).index.get_level_values("quantity")) == set(listed)


def test_the_cav_page_prints_the_studys_estimates():
    folder = ROOT / "case_studies" / "cav"
    page = (folder / "README.md").read_text(encoding="utf-8")
    study = read_study(folder / "study.toml")
    # The estimates are values at the optimum, so a few draws are enough.
    models = {name: replace(it, options={**it.options, "draws": 100}) for name, it in study.models.items()}
    findings = run_study(replace(study, models=models))
    assert findings.warnings == ()
    for model in findings.models:
        assert f"{-2 * model.fit.loglik:,.2f} | {model.fit.aic:,.2f}" in page
        for life in model.lives:
            (row,) = re.findall(rf"^\| {model.name} \| (?:any|{life.start['age']}) \|.*", page, flags=re.M)
            printed = [float(number.replace(",", "")) for number in re.findall(r"([\d,.]+) \(", row)]
            (care,) = life.valuations
            found = (
                life.expectancy["total"],
                care.premium,
                care.present_value,
                care.npv_figures["quantile 0.995"],
            )
            assert printed == pytest.approx(list(map(float, found)), rel=0.013)  # half the last printed digit
