"""Comparison, averaging, checks and other ways of fitting, from a study file."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from study.studies import command, edited, results, run, write

import msestimate as ms
from msestimate.report.page import render
from msestimate.study.mistakes import StudyError

CELLS = pd.DataFrame({"from": "alive", "to": "dead", "sex": [0, 1] * 6, "exposure": 1000.0})
CELLS["events"] = [20, 28, 17, 25, 23, 30, 21, 24, 19, 26, 20, 29]
TWO = """
data = { kind = "exposures", file = "cav.csv", occurrence_exposure = false }
fit = { method = "mle", seed = 1, draws = 200 }
models.flat = { transitions = ["alive -> dead"] }
models.sexes = { transitions = ["alive -> dead"], formula = "~ sex" }
lives.man = { state = "alive", covariates = { sex = 1 } }
"""
AVERAGE = 'models.both = { kind = "average" }\n'


def closed_form_aic():
    means = {"flat": CELLS["events"].mean(), "sexes": CELLS.groupby("sex")["events"].transform("mean")}
    loglik = pd.Series(
        {name: stats.poisson.logpmf(CELLS["events"], mean).sum() for name, mean in means.items()}
    )
    return 2 * np.array([1, 2]) - 2 * loglik


def years(findings, column="estimate"):
    return results(findings).xs(("man", "", "expectancy", "total"), level=[1, 2, 3, 4])[column]


def test_models_are_ranked_cross_validated_and_averaged(tmp_path):
    findings = run(tmp_path, TWO + AVERAGE + "cross_validate = { folds = 3 }", CELLS)
    by_aic, by_folds = findings.comparison.rankings
    aic = closed_form_aic()
    assert by_aic["aic"].to_dict() == pytest.approx(aic.to_dict())
    assert by_folds.attrs["criterion"] == "kfold"
    assert by_folds.index[0] == "sexes"
    weight = 1 / (1 + math.exp((aic["sexes"] - aic["flat"]) / 2))
    assert findings.models[2].fit.weights["sexes"] == pytest.approx(weight)
    assert years(findings)[["flat", "sexes"]].tolist() == pytest.approx([1000 / 23.5, 1000 / 27], rel=1e-5)
    assert years(findings)["sexes"] < years(findings)["both"] < years(findings)["flat"]
    (result,) = findings.comparison.results
    assert {name: float(it) for name, it in result.answers.items()} == years(findings).to_dict()
    assert "These words are for model both, the average" in render(findings)


def test_later_data_score_the_models(tmp_path):
    text = TWO.replace('= ["alive -> dead"]', '= ["alive -> dead"], data = "cav.csv"').replace(
        "data = {", "data = [{"
    )
    CELLS[:2].assign(events=[18, 30]).to_csv(tmp_path / "later.csv", index=False)
    later = '{ name = "later", kind = "exposures", file = "later.csv" }'
    text = edited(text, "false }", f"false }}, {later}]") + 'cross_validate = { test = "later" }'
    scores = run(tmp_path, text, CELLS).comparison.rankings[1]["elpd"]
    assert scores["sexes"] == pytest.approx(stats.poisson.logpmf([30, 18], [27, 20]).sum(), rel=1e-5)


def test_the_comparison_can_be_switched_off_and_never_sinks_a_run(tmp_path, monkeypatch):
    assert run(tmp_path, TWO + "compare = false", CELLS).comparison.results == ()
    monkeypatch.setattr("msestimate.study.appraisal.compare", lambda *_: 1 / 0)
    findings = run(tmp_path, TWO, CELLS)
    assert "ZeroDivisionError" in findings.comparison.notes[0]
    assert len(findings.comparison.results) == 1


def test_laplace_and_the_bootstrap_give_the_bands_of_the_python_calls(tmp_path):
    text = edited(TWO, '"~ sex" }', '"~ sex", fit = { method = "laplace", draws = 500 } }')
    text = edited(text, "draws = 200", 'bootstrap = { n = 40, kind = "parametric" }')
    study, data = write(tmp_path, text, CELLS), ms.Exposures(CELLS)
    with pytest.warns(ms.FitWarning):  # of so few resamples
        table = ms.run(study, progress=False).set_index(["model", "quantity", "label"]).sort_index()
    with pytest.warns(ms.FitWarning):
        flat = ms.MultiState(["alive -> dead"]).fit(data, seed=1).bootstrap(40, kind="parametric")
    sexes = ms.MultiState(["alive -> dead"], formula="~ sex").sample(
        data, method="laplace", seed=1, draws=500
    )
    for name, rates in {"flat": flat.rates(), "sexes": sexes.rates(covariates={"sex": 1})}.items():
        found = table.loc[(name, "rates", "alive -> dead"), ["lower", "upper"]]
        assert np.ravel(found) == pytest.approx(np.ravel(rates.interval()), rel=1e-9)
    page = (tmp_path / "study-output" / "report.html").read_text(encoding="utf-8")
    for words in ("with a bootstrap", "approximate credible interval", "by the same method, are ranked"):
        assert words in page
    again = command("run", write(tmp_path, edited(text, "n = 40", "n = 41"), CELLS)).output
    assert "Bootstrapping model flat" in again
    assert "Reusing the fit of model sexes" in again


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("draws = 200", "bootstrap = { m = 5 }", "bootstrap: There is no key 'm'"),
        ("draws = 200", "bootstrap = 1", "bootstrap: .*n"),
        ("draws = 200", 'bootstrap = { kind = "people" }', "`kind` cannot be"),
        ('"mle"', '"bayes", bootstrap = true', 'applies only to method = "mle"'),
        ('"mle"', '"laplace", chains = 2', 'applies only to method = "bayes"'),
        ("lives.man", 'compare = "yes"\nlives.man', r"\[compare\]: This must be true, false or a table"),
        ("lives.man", "cross_validate = { fold = 3 }\nlives.man", "Did you mean 'folds'"),
        ("lives.man", 'cross_validate = { test = "cav.csv" }\nlives.man', "cannot test it"),
        ('"~ sex" }', '"~ sex", fit = { method = "bayes" } }\ncross_validate = true', "needs two or more"),
        ('"~ sex" }', f'"~ sex", fit = {{ method = "bayes" }} }}\n{AVERAGE}', "give `weights`"),
        ("lives.man", 'models.x = { kind = "average", fits = ["flat", "sex"] }\nlives.man', "mean 'sexes'"),
        ("lives.man", 'models.x = { kind = "average", weights = { flat = 1 } }\nlives.man', "must name"),
    ],
)
def test_a_mistake_is_found_before_fitting(tmp_path, monkeypatch, old, new, message):
    monkeypatch.setattr("msestimate.study.runner._fit", lambda *_: pytest.fail("A model was fitted."))
    with pytest.raises(StudyError, match=message):
        run(tmp_path, edited(TWO, old, new), CELLS)
