"""A quick form of each case study, with its headline figures held against outside truth."""

import math
import re
import shutil

import numpy as np
import pandas as pd
import pytest
from pages import SLOT, write_page
from rebuild import HERE, NAMES, results_of
from scipy import stats
from scipy.integrate import solve_ivp
from typer.testing import CliRunner

import msestimate as ms
from msestimate.cli import app


@pytest.fixture(scope="module")
def found():
    """Each study's results, worked out when they are first asked for."""

    class Studies(dict):
        def __missing__(self, name):
            return self.setdefault(name, results_of(name, quick=True))

    return Studies()


def numbers(values):
    """The figures in a text, or in the cells of a row."""
    if isinstance(values, str):
        plain = values.replace("−", "-")
        return [float(text.replace(",", "")) for text in re.findall(r"-?\d+(?:,\d{3})*(?:\.\d+)?", plain)]
    return [numbers(value)[0] if isinstance(value, str) else float(value) for value in values]


def column(table, name):
    return numbers(row[name] for row in table.values() if name in row)


def page_of(name):
    return (HERE / name / "README.md").read_text(encoding="utf-8")


def test_tutorial_gives_the_worked_solutions(found):
    steps = found["tutorial"]
    rate = steps["crude"].summary().loc["healthy -> sick"]
    assert [rate["rate"], rate["se"]] == pytest.approx([15 / 625, math.sqrt(15) / 625])
    # With flat priors on the log rates it is a ratio of gammas. The median's Monte Carlo error is about 1%.
    assert float(steps["for_life"]) == pytest.approx(15 / 625 * 35 / 7 * stats.f(30, 14).median(), rel=0.05)
    for who, qalys in (
        ("people", [1 / 0.11 + 0.5 / 0.22, 2.5]),
        ("cured", [18.75, 10.625]),
        ("newborn", [16.2071, 9.1616]),
        ("thirty", [6.25, 4.375]),
    ):
        assert steps[who].qalys(steps["quality"]).point == pytest.approx(qalys, abs=1e-4)


def test_the_tutorials_page_shows_its_script():
    def lines(code):
        return [line for line in code.splitlines() if line and not line.startswith(("# %%", '"""'))]

    shown = "\n".join(re.findall(r"```python\n(.*?)```", page_of("tutorial"), re.DOTALL))
    assert lines(shown) == lines((HERE / "tutorial" / "study.py").read_text(encoding="utf-8"))


def test_long_term_care_gives_the_papers_calibration_and_savings(found):
    study = found["long_term_care"]
    assert column(study["calibrations"], "Here")[:4] == pytest.approx([17.87, 14.88, 10.64, 9.68], abs=0.015)
    assert study["matched"] == 48
    assert column(study["savings"], "With one more instalment") == [209.10, 265.99, 471.51, 1103.24]


def test_long_term_care_agrees_with_an_ode_solver(found):
    study, states = found["long_term_care"], ["autonomous", "light", "moderate", "severe", "dead"]
    printed = pd.read_csv(ms.datasets.path("esquivel_rates"))
    moves = printed["from"].map(states.index), printed["to"].map(states.index)

    def slope(age, values):
        rates = np.zeros((5, 5))
        rates[moves] = printed["gamma"] + 10 ** (printed["alpha"] * age + printed["beta"])
        return [*values[:5] @ (rates - np.diag(rates.sum(axis=1))), *values[:4]]

    start = [0.1343, 0.5522, 0.0871, 0.2264] + [0] * 5
    years = solve_ivp(slope, (65, 125), start, "LSODA", rtol=1e-9, atol=1e-12).y[5:, -1]
    assert numbers(study["years"]["Table 4's rates"].values()) == pytest.approx(
        [*years, years.sum()], rel=1e-5
    )
    cost = years @ [0, 6_000, 18_000, 36_000]
    assert float(study["costs"]["Table 4's rates"]["Mean"]) == pytest.approx(cost, rel=1e-5)


def test_the_age_bands_agree_with_multiplying_their_matrices(found):
    rows = pd.read_csv(ms.datasets.path("esquivel_matrices_by_age")).iloc[:, 2:].to_numpy()
    matrices = (rows / rows.sum(axis=1, keepdims=True))[:, :4].reshape(5, 4, 4)
    alive = [np.array([0.1343, 0.5522, 0.0871, 0.2264])]
    for age in range(65, 130):
        alive.append(alive[-1] @ matrices[np.searchsorted([72, 78, 82, 87], age, side="right")])
    # The trapezoid rule on whole years errs by about a twelfth of the slope at the start, or 0.007.
    expected = np.trapezoid(np.sum(alive, axis=1))
    assert float(found["long_term_care"]["expectancy"]) == pytest.approx(expected, abs=0.02)


def test_cancer_agrees_with_r(found):
    outcomes = found["cancer"]["outcomes"]
    # survival 3.5-3: coxph of recurrence on rx, and survfit at five years, whose standard errors are 0.028.
    recurrence = numbers(outcomes["Rate of recurrence, against observation"].values())
    assert recurrence == pytest.approx([1, 0.98499, 0.59924], abs=0.01)
    assert numbers(outcomes["Alive at five years"].values()) == pytest.approx(
        [0.5257, 0.5354, 0.6340], abs=0.028
    )


def test_the_cost_of_cancer_agrees_with_every_path(found):
    study, arm = found["cancer"], "Levamisole and 5-FU"
    probabilities = {move: numbers(by_month) for move, by_month in study["chances"][arm].items()}

    def paths(state, stayed, months, chance, cost):
        if state == "dead" or not months:
            return [(chance, cost)]
        moves = {move.split()[-1]: p[stayed] for move, p in probabilities.items() if move.startswith(state)}
        amounts = {
            "free": {"free": 2_500, "recurred": 10_400, "dead": 2_400},
            "recurred": {"recurred": 6_000 if stayed < 3 else 2_500, "dead": 10_000},
        }[state]
        return [
            path
            for to, p in (moves | {state: 1 - sum(moves.values())}).items()
            for path in paths(to, (stayed + 1) * (to == state), months - 1, chance * p, cost + amounts[to])
        ]

    chance, cost = np.transpose(paths("free", 0, 12, 1.0, 0))
    mean = chance @ cost
    assert float(study["costs"]["First year: mean"][arm]) == pytest.approx(mean)
    spread = study["costs"]["First year: standard deviation"][arm]
    assert float(spread) ** 2 == pytest.approx(chance @ (cost - mean) ** 2)


def test_aging_gives_the_papers_table(found):
    study = found["aging"]
    printed = [37.5, 413, 39.8, 478, 41.5, 656]
    # The costs by state are not unique, which leaves half a percent.
    assert column(study["treatments"], "A state earlier") == pytest.approx(printed, rel=0.005)
    assert column(study["treatments"], "Here") == pytest.approx(
        [37.508, 412.8, 39.69, 477.0, 41.36, 650.2], rel=0.005
    )  # by SciPy's expm
    assert list(study["discounting"]["v = 1.15"].values()) == ["infinite", "infinite"]


def test_aging_agrees_with_the_danish_life_table(found):
    men = ms.datasets.mdk().query("sex == 1 and P == 2012 and A >= 40")
    rates = np.append(men["D"] / men["Y"], [men["D"].iloc[-1] / men["Y"].iloc[-1]] * 30)
    alive, ages = np.exp(rates - np.cumsum(rates)), 40 + np.arange(len(rates))
    for result, expected in (
        ("danish_years", alive @ (-np.expm1(-rates) / rates)),
        ("danish_npv", alive @ (1.02 ** (ages - 40) * (1 + 0.09 * ages))),
    ):
        estimate = found["aging"][result].summary().iloc[0]
        assert estimate["estimate"] == pytest.approx(expected, abs=2 * estimate["sd"])
        assert 0 < estimate["sd"] < 0.01 * expected


def test_diabetes_corrects_the_papers_rates(found):
    study = found["diabetes"]
    probabilities = np.array(column(study["corrected"], "q"))
    assert column(study["corrected"], "Right rate") == pytest.approx(-np.log1p(-probabilities))
    assert column(study["corrected"], "Printed rate") == pytest.approx(
        probabilities / (1 - probabilities), abs=1.5e-5
    )
    ill = [0.02 * (math.exp(-0.05 * t) - math.exp(-0.03 * t)) / (0.03 - 0.05) for t in (0, 10, 30)]
    assert column(study["equation"], "Right") == pytest.approx(ill, abs=5e-5)


def test_diabetes_gives_a_cohort_more_years_than_the_period(found):
    table = found["diabetes"]["cohort"]
    for sex in ("Women", "Men"):
        bases = ("period", "cohort, trend until 2036", "cohort")
        period, held, cohort = (float(table[f"{sex}, {basis}"]["Life expectancy"]) for basis in bases)
        by_year = float(found["diabetes"]["burden"][f"{sex}, 2016"]["Life expectancy"])
        assert period == pytest.approx(by_year, abs=0.3)
        assert period + 1 < held < cohort


def test_diabetes_agrees_with_r_and_with_the_crude_rates(found):
    study = found["diabetes"]
    # R's glm of each count on age and sex, at ages 40 to 98.
    assert numbers(study["dispersion"]["Straight in age"].values()) == pytest.approx(
        [12.232, 12.031, 5.075], abs=0.05
    )

    women = ms.datasets.dmepi().query("sex == 'F' and P == 2016 and A >= 50").sort_values("A")
    rates = women[["X", "D.nD", "D.DM"]].to_numpy() / women[["Y.nD", "Y.nD", "Y.DM"]].to_numpy()

    def slope(age, values):
        (onset, death, fatality), (well, ill, _) = rates[min(int(age), 99) - 50], values
        return [-(onset + death) * well, onset * well - fatality * ill, ill]

    years = solve_ivp(slope, (50, 125), [1, 0, 0], max_step=0.1).y[2, -1]
    # The crude figure rests on some 6,000 diagnoses, so 4% is about three of its standard errors.
    for result in (study["women"], study["pooled"]["Partial pooling"][2016]):
        assert float(result) == pytest.approx(years, rel=0.04)
    lower, upper = study["unseen"].interval()
    assert lower < years < upper


def test_cav_agrees_with_r(found):
    study = found["cav"]
    assert column(study["beside_r"], "Here") == pytest.approx(column(study["beside_r"], "R's msm"), rel=0.003)
    in_r = column(study["likelihoods"], "R's msm")
    assert column(study["likelihoods"], "Here, age held") == pytest.approx(in_r, abs=0.002)
    # By Runge and Kutta's method, in steps of 0.01 year.
    assert numbers(study["likelihoods"]["Age"]["Here, age advancing"]) == pytest.approx(
        [3935.7434], abs=0.002
    )
    assert next(iter(study["ranking"])) == "Both ages, and time"


def test_the_study_file_of_cav_has_no_mistakes():
    run = CliRunner().invoke(app, ["check", str(HERE / "cav" / "study.toml")])
    assert run.exit_code == 0, run.output


@pytest.mark.parametrize("name", NAMES)
def test_the_page_is_up_to_date(name, found, tmp_path):
    """A band changes with the number of draws. Whatever has none must be as the page has it."""
    shutil.copy(HERE / name / "README.md", tmp_path)
    write_page(tmp_path, found[name])
    kept, fresh = page_of(name), (tmp_path / "README.md").read_text(encoding="utf-8")
    for old, new in zip(SLOT.finditer(kept), SLOT.finditer(fresh), strict=True):
        if not re.search(r"\d to [−\d]|95% intervals", old[0]):
            assert numbers(old[0]) == pytest.approx(numbers(new[0]), rel=0.005), old[1]
    assert {picture.name for picture in tmp_path.glob("*.svg")} <= set(re.findall(r"\((\w+\.svg)\)", kept))
    # At the start of a line, a comment would end the paragraph.
    assert not re.search(r"^<!--\w+-->.", kept, re.MULTILINE)
