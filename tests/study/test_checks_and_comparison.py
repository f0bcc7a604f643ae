"""Comparison, averaging, checks and other ways of fitting, from a study file."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import msestimate as ms
from msestimate.report.html.page import render
from msestimate.report.text.executive_summary import all_warnings
from msestimate.study.errors import StudyError

from studies import command, edited, results, run, write

CELLS = pd.DataFrame({"from": "alive", "to": "dead", "sex": [0, 1] * 6, "exposure": 1000.0})
CELLS["events"] = [20, 28, 17, 25, 23, 30, 21, 24, 19, 26, 20, 29]
TWO = """
check = false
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
    monkeypatch.setattr("msestimate.study.analysis.checks_and_comparison.compare", lambda *_: 1 / 0)
    findings = run(tmp_path, TWO, CELLS)
    assert "ZeroDivisionError" in findings.comparison.notes[0]
    assert len(findings.comparison.results) == 1


def test_the_checks_pass_a_true_model_and_fail_one_that_lacks_a_term(tmp_path):
    cells = CELLS.assign(events=CELLS["events"] * (1 + CELLS["sex"]))
    text = edited(TWO, "check = false", 'check = { by = "sex", replicates = 40 }').partition("lives.man")[0]
    findings = run(tmp_path, text, cells, check=True)
    assert ("flat", "events by sex") in [(name, it.title) for name, it in findings.checks_with("failed")]
    (warning,) = (it for it in all_warnings(findings) if " fails " in it)
    assert warning.startswith("Model flat fails")
    (observed,) = findings.models[0].observed_rates
    rate = cells["events"].sum() / 12_000
    assert observed.answer.loc["alive -> dead", ["observed", "expected"]].tolist() == pytest.approx(
        [rate] * 2
    )


def test_observed_rates_by_age_are_events_over_exposure(tmp_path):
    cells = CELLS.assign(age=np.repeat([60, 70, 80], 4))
    text = edited(TWO, "check = false", "check = { replicates = 20 }").partition("models.sexes")[0]
    table, picture = run(tmp_path, text, cells, check=True).models[0].observed_rates
    assert table.answer["observed"].tolist() == pytest.approx([90 / 4000, 98 / 4000, 94 / 4000])
    assert table.answer["expected"].tolist() == pytest.approx([23.5 / 1000] * 3)
    assert picture.image


def test_checks_that_break_are_a_warning_and_leave_the_answers(tmp_path, monkeypatch):
    monkeypatch.setattr(ms.Fit, "check", lambda *_, **__: 1 / 0)
    text = edited(edited(TWO, "check = false", ""), '"~ sex" }', '"~ sex", check = false }')
    findings = run(tmp_path, text, CELLS, check=True)
    (warning,) = findings.warnings
    assert warning.startswith("Model flat: The checks of fit could not be made. It failed with ZeroDivision")
    assert len(years(findings)) == 2


def test_a_quiet_run_still_gives_its_warnings(tmp_path):
    text = TWO + "contracts.c = { annuity = { alive = 1 }, interest = 3, npv = false, reserves = false }"
    with pytest.warns(ms.FitWarning, match="Contract c: With interest=3"):
        ms.run(
            write(
                tmp_path, text.replace("models.sexes", "#").replace(", covariates = { sex = 1 }", ""), CELLS
            ),
            progress=False,
        )


def test_laplace_and_the_bootstrap_give_the_intervals_of_the_python_calls(tmp_path):
    text = edited(TWO, '"~ sex" }', '"~ sex", fit = { method = "laplace", draws = 500 } }')
    text = edited(text, "draws = 200", 'bootstrap = { n = 40, kind = "parametric" }')
    study, data = write(tmp_path, text, CELLS), ms.Exposures(CELLS)
    table = ms.run(study, progress=False).set_index(["model", "quantity", "label"]).sort_index()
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
        ("check = false", "check = { replicate = 50 }", r"\[check\]: .*Did you mean 'replicates'"),
        ('"~ sex" }', '"~ sex", check = { level = 2 } }', r"\[models.sexes\]: check: `level`"),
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
    monkeypatch.setattr(
        "msestimate.study.analysis.fit_and_value._fit", lambda *_: pytest.fail("A model was fitted.")
    )
    with pytest.raises(StudyError, match=message):
        run(tmp_path, edited(TWO, old, new), CELLS)


@pytest.mark.parametrize(("sigma", "is_flagged"), [(0.03, True), (5, False)])
def test_the_report_says_when_a_premium_depends_on_the_prior(tmp_path, sigma, is_flagged):
    study = f"""
check = {{ replicates = 20 }}
data = {{ kind = "exposures", file = "cav.csv", occurrence_exposure = false }}
fit = {{ seed = 1, sampler = "nutpie", progress = false }}
lives.man = {{ state = "alive" }}
contracts.cover = {{ lump_sum = {{ dead = 1000 }}, premium_states = ["alive"], interest = 0.03 }}
[models.flat]
transitions = ["alive -> dead"]
priors = {{ Intercept = {{ distribution = "Normal", mu = -3.5, sigma = {sigma} }} }}
"""
    findings = run(tmp_path, study, CELLS, check=True)
    warnings = [it for it in all_warnings(findings) if "the price of cover on man" in it]
    assert len(warnings) == is_flagged
    page = render(findings)
    assert page.count("It depends strongly on the priors") == 3 * is_flagged
    assert f"stated: Normal(mu=-3.5, sigma={sigma})" in page
