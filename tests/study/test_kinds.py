"""Each kind of data and of model, against figures that can be worked out by hand."""

import math

import numpy as np
import pandas as pd
import pytest
from pydantic import TypeAdapter

from msestimate.report.html.page import render
from msestimate.study.errors import StudyError
from msestimate.study.file import available_results, key_validation, models, sources
from msestimate.study.file.python_arguments import Menu

from studies import ROOT, results, run

MLE = '[fit]\nmethod = "mle"\ndraws = 100\n'
MORTALITY = '[models.m]\ntransitions = ["alive -> dead"]\n'
AGES = np.arange(40, 90)
DEATHS = pd.DataFrame(
    {"age": AGES, "deaths": 1e5 * (0.002 + 10 ** (0.04 * (AGES + 0.5) - 4.5)), "exposure": 1e5}
)
HISTORIES = pd.DataFrame(
    {
        "subject": [1, 1, 2, 2, 3, 3],
        "time": [0, 2, 0, 3, 0, 5],
        "state": ["alive", "dead"] * 2 + ["alive"] * 2,
    }
).assign(w=[2, 2, 1, 1, 1, 1])
SQUARE = pd.DataFrame({"from": ["alive"], "alive": [80], "dead": [20]})
COUNTS = pd.DataFrame({"from": "alive", "to": ["alive", "dead"], "count": [80, 20]})
EXPOSURES = pd.DataFrame({"from": ["alive"], "to": ["dead"], "events": [15], "exposure": [600]})
SEEN = pd.DataFrame({"subject": [1, 1, 2, 3, 3, 4, 4], "year": [2000, 2001, 2000, 2000, 2001, 2000, 2001]})
CODES = pd.DataFrame({"pattern": ["11", "10"], "n": [80, 20]})
WIDE = pd.DataFrame({"a": "alive", "b": ["alive"] * 3 + ["dead"]})
ALIVE = 'labels = { sick = "alive" }\n'


@pytest.mark.parametrize(
    ("table", "data", "rate"),
    [
        ('kind = "exposures"', EXPOSURES, 0.025),
        ('kind = "deaths"\ndeaths = "events"', EXPOSURES[["events", "exposure"]], 0.025),
        ('kind = "counts"\ninterval = 2', COUNTS, -math.log(0.8) / 2),
        ('kind = "counts"', SQUARE, -math.log(0.8)),
        ('kind = "count_matrix"', SQUARE, -math.log(0.8)),
        ("exact = true\nto_exposures = true", HISTORIES, 2 / 10),
        ('exact = true\nweight = "w"', HISTORIES, 3 / 12),
        ('exact = true\nsurvey_weight = "w"', HISTORIES, 3 / 12),
        ('kind = "wide"\nstates = ["a", "b"]\ntimes = [0, 1]', WIDE, -math.log(0.75)),
        (f'kind = "register"\n{ALIVE}', SEEN, -math.log(0.75)),
        (f'kind = "register"\n{ALIVE}to_panel = true', SEEN, -math.log(0.75)),
        (f'kind = "register_patterns"\n{ALIVE}first_year = 2000\ncount = "n"', CODES, -math.log(0.8)),
    ],
)
def test_each_kind_of_data_gives_its_rate(tmp_path, table, data, rate):
    findings = run(tmp_path, f'[data]\nfile = "cav.csv"\n{table}\n{MORTALITY}{MLE}', data)
    assert results(findings)["estimate"]["m", "", "", "rates", "alive -> dead"] == pytest.approx(
        rate, rel=1e-4
    )
    assert "maximum likelihood" in render(findings)


def test_several_sources_add_up_and_a_model_may_choose(tmp_path):
    text = f"""
        [[data]]
        file = "cav.csv"
        exact = true
        [[data]]
        name = "nation"
        kind = "exposures"
        source = [{{ from = "alive", to = "dead", events = 15, exposure = 600 }}]
        {MORTALITY}
        [models.national]
        transitions = ["alive -> dead"]
        data = "nation"
        {MLE}
    """
    findings = run(tmp_path, text, HISTORIES)
    table = results(findings)["estimate"]
    assert table["m", "", "", "rates"].item() == pytest.approx(17 / 610, rel=1e-4)
    assert table["national", "", "", "rates"].item() == pytest.approx(15 / 600, rel=1e-4)
    assert table["", "", "", "occurrence_exposure", "nation: alive -> dead"] == pytest.approx(0.025)
    assert not any("different rows" in warning for warning in findings.warnings)


def test_makeham_a_models_own_family_and_crude_rates(tmp_path):
    text = f"""
        data = {{ kind = "deaths", file = "cav.csv" }}
        {MORTALITY}formula = "~ makeham(age)"
        [models.flat]
        transitions = ["alive -> dead"]
        family = "quasi-poisson"
        {MLE}
    """
    findings = run(tmp_path, text, DEATHS)
    table = results(findings)["estimate"]
    parameters = table["m", "", "", "gompertz_makeham"].rename(lambda label: label.partition(": ")[2])
    assert parameters.to_dict() == pytest.approx({"gamma": 0.002, "alpha": 0.04, "beta": -4.5}, rel=1e-3)
    crude = table["", "", "", "occurrence_exposure", "by age: alive -> dead: 40"]
    assert crude == pytest.approx(DEATHS["deaths"][0] / 1e5)
    assert [model.fit.family for model in findings.models] == ["poisson", "quasi-poisson"]
    assert "Deviance and dispersion" in render(findings)


def test_crude_rates_can_be_compared_without_a_model(tmp_path):
    data = pd.DataFrame({"from": ["a", "b"], "to": "c", "events": [6, 2], "exposure": [625, 35]})
    text = """
        [data]
        kind = "exposures"
        file = "cav.csv"
        [data.occurrence_exposure]
        equality_test = { first = "b -> c", second = "a -> c" }
        region = { first = "b -> c", second = "a -> c" }
    """
    findings = run(tmp_path, text, data)
    test = results(findings)["estimate"].droplevel([0, 1, 2, 3])
    # Given eight events, the probability of two or more in 35 of 660 years.
    tail = 1 - (625 / 660) ** 8 - 8 * 35 / 660 * (625 / 660) ** 7
    assert test["equality_test first b -> c, second a -> c: p_value"] == pytest.approx(tail)
    assert render(findings).count("<img") == 2


def test_a_prior_run_with_groups_beside_a_likelihood_fit(tmp_path):
    data = pd.concat([DEATHS.assign(county=name) for name in ("north", "south", "east")])
    text = f"""
        data = {{ kind = "deaths", file = "cav.csv" }}
        lives.named = {{ state = "alive", age = 60, covariates = {{ county = "north" }} }}
        lives.new = {{ state = "alive", age = 60, groups = "new" }}
        {MORTALITY}formula = "~ age"
        [models.pooled]
        transitions = ["alive -> dead"]
        formula = "~ 1 + (1 | county)"
        priors = {{ "alive -> dead" = {{ rate = [0.01, 0.04] }} }}
        fit = {{ method = "prior", seed = 1 }}
        {MLE}
    """
    findings = run(tmp_path, text, data)
    table = results(findings)
    assert [model.fit.method for model in findings.models] == ["mle", "prior"]
    # The median of 1,000 draws whose log has a standard deviation below 1.
    assert table["estimate"]["pooled", "new", "", "rates"].item() == pytest.approx(0.02, rel=0.12)
    assert len(table.loc["pooled", "", "", "group_effects"]) == 3
    page = render(findings)
    for words in ("prior range", "prior alone: no estimate", "Priors, as"):
        assert words in page
    with pytest.raises(StudyError, match=r"\[lives.named\] under \[models.pooled\].*Did you mean 'north'"):
        run(tmp_path, text.replace('"north"', '"nort"'), data)
    with pytest.raises(StudyError, match=r"\[models.pooled\].*hierarchical"):
        run(tmp_path, text.replace('"prior"', '"mle"'), data)


def test_published_figures_need_no_data(tmp_path):
    text = """
        [models.table]
        kind = "life_table"
        age = 60
        qx = [0.1, 0.1, 0.1]
        closing = "hold"
        transition = "well -> dead"
        [models.steps]
        kind = "rate_table"
        age = [60, 70]
        transitions = { "well -> dead" = [0.1, 0.2] }
        [models.printed]
        kind = "transition_matrix"
        source = { well = { well = 0.9, dead = 0.1 } }
        [models.matrix]
        kind = "transition_matrix"
        source = [[0.9, 0.1], [0, 1]]
        states = ["well", "dead"]
        sample_size = 1000
        draws = 200
        seed = 1
        [models.smooth]
        kind = "calibrate"
        source = { model = "printed" }
        family = "gompertz"
        start_age = 60
        horizon = 10
        [models.split]
        kind = "split_mortality"
        age = 60
        mortality = { model = "table" }
        prevalence = [0.5, 0.5, 0.5]
        ratio = 3
        states = ["well", "sick", "dead"]
        [lives.one]
        state = "well"
        age = 60
    """
    findings = run(tmp_path, text)
    years = results(findings).xs(("one", "", "expectancy", "total"), level=[1, 2, 3, 4])
    flat = -1 / math.log(0.9)
    truth = dict.fromkeys(["table", "printed", "matrix", "smooth"], flat) | {
        "split": 2 * flat,
        "steps": 10 - 5 / math.e,
    }
    assert years["estimate"].to_dict() == pytest.approx(truth, rel=2e-3)
    assert years["lower"].dropna().index.tolist() == ["matrix"]
    assert not any("Refused" in warning for warning in findings.warnings)
    assert results(findings)["estimate"]["steps", "one", "", "rates", "well -> dead"] == pytest.approx(0.1)
    page = render(findings)
    assert "interval from the stated sample size" in page
    assert "likelihood" not in page


def every_question(menu):
    for name, question in menu.questions.items():
        yield name, question
        yield from every_question(question.then or Menu())


def test_every_kind_and_question_has_keys_that_can_be_checked_and_is_in_the_manual():
    page = (ROOT / "docs" / "study-files.md").read_text(encoding="utf-8")
    menus = [menu for menu in vars(available_results).values() if isinstance(menu, Menu)]
    calls = [(name, question.keys) for menu in menus for name, question in every_question(menu)]
    calls += [(f'"{name}"', key_validation.keys_of(kind.read)) for name, kind in sources.KINDS.items()]
    calls += [(f'"{name}"', key_validation.keys_of(kind.make)) for name, kind in models.KINDS.items()]
    for name, parameters in calls:
        assert f"`{name}`" in page
        for parameter in parameters.values():
            TypeAdapter(parameter.annotation, config=key_validation._STRICT)
