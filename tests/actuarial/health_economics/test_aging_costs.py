"""Money on an aging life: the figures of Govorun, Latouche and Loisel (2015), and lives with many draws."""

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm

import msestimate as ms

from aging_lives import chain_life, chain_rates, generator_of, health_at

RISING = 1 + 9 * np.arange(200) / 199
LEVELS = [0.05, 0.25, 0.5, 0.75, 0.95, 0.995]
# The mean and sd by dense matrix formulas, and quantiles of four million simulated lives, by discount factor.
REFERENCE = {
    0.9: (55.281671, 8.229079, [41.35508, 52.58938, 56.56418, 60.06365, 64.81395, 69.28006]),
    1.0: (268.845246, 123.865495, [74.90955, 183.62312, 263.71859, 343.75377, 480.54271, 669.68847]),
    1.02: (453.743413, 305.402008, [84.95877, 248.26653, 402.05250, 589.06514, 991.66802, 1758.99312]),
}
STATES, DRAWS = 40, 120


@pytest.fixture(scope="module")
def sweden():
    return ms.PhaseTypeAging("lin-liu", last_state="stays").given("sweden-1911")


@pytest.fixture(scope="module")
def rates():
    return chain_rates(DRAWS, STATES)


@pytest.fixture(scope="module")
def calibrated(rates):
    return chain_life(*rates, 0).costs_by_state(lambda age: 1 + 0.09 * age, bounds=(0, 15))


@pytest.mark.parametrize("discount", REFERENCE)
def test_the_distribution_of_yearly_costs_at_40(sweden, discount):
    mean, sd, quantiles = REFERENCE[discount]
    npv = ms.YearlyCosts(RISING, discount=discount).npv(sweden.life(age=40))
    assert [float(npv.mean()), float(npv.std())] == pytest.approx([mean, sd], rel=1e-6)
    assert npv.quantile(LEVELS).point == pytest.approx(quantiles, rel=0.005)


def test_a_contract_and_a_lifetime_agree_with_the_reference(sweden):
    life = sweden.life(age=40)
    npv = life.npv(ms.Contract(annuity=RISING, discount=1.02, frequency=1))
    assert [float(npv.mean()), float(npv.std())] == pytest.approx(REFERENCE[1.02][:2], rel=1e-6)
    assert float(life.lifetime().mean()) == pytest.approx(37.007385277448)
    assert life.prevalence(0).point @ np.arange(1, 201) == pytest.approx(90.16798865188342)


def test_the_papers_calibration_and_treatments(sweden):
    """The figures were recomputed from the paper's definitions with dense matrices."""
    life, costs = sweden.life(age=40), sweden.life(age=0).costs_by_state(lambda age: 1 + 0.09 * age)
    assert float(costs.squared_error) == pytest.approx(0.049, abs=5e-4)
    assert (costs.point / sweden.state_rates().point.sum(axis=-1))[89:170].sum() == pytest.approx(
        207.9, rel=0.005
    )
    for last, pace, extra, expected in [
        (100, 1, 0, [37.508, 412.8]),
        (100, 0.9, 5, [39.69, 477.0]),
        (150, 0.5, 5, [41.36, 650.2]),
    ]:
        treated = life.scenario({"alive": pace}, states=f"{last + 1}..200")
        years = ms.YearlyCosts({"alive": 1}, discount=1).npv(treated)
        spent = ms.YearlyCosts(costs + life.by_state({f"1..{last}": extra}), discount=1.02).npv(treated)
        assert [float(years.mean()), float(spent.mean())] == pytest.approx(expected, rel=0.005)


def test_each_draw_pairs_its_start_its_rates_and_its_costs(rates, calibrated):
    life = chain_life(*rates, 40).scenario({"dead": 0.7}, states="31..40")
    yearly = ms.YearlyCosts(calibrated, discount=0.97).npv(life)
    dated = life.npv(ms.Contract(annuity=calibrated, discount=0.97, frequency=1))
    flowing = life.present_value(ms.Contract(annuity=calibrated, force=0.03))
    for draw in (0, 57, DRAWS - 1):
        onward, death, costs, unit = rates[0][draw], rates[1][draw], calibrated.values[draw], np.eye(STATES)
        start = health_at(onward, death, 40)
        generator = generator_of(onward, death * np.where(np.arange(STATES) < 30, 1, 0.7))
        year = 0.97 * expm(generator)
        means = np.linalg.solve(unit - year, costs)
        squares = np.linalg.solve(unit - 0.97 * year, costs**2 + 2 * costs * (year @ means))
        for npv in (yearly, dated):
            assert npv.mean().values[draw] == pytest.approx(start @ means, rel=1e-9)
            assert npv.std().values[draw] ** 2 == pytest.approx(
                start @ squares - (start @ means) ** 2, rel=1e-8
            )
        assert flowing.values[draw] == pytest.approx(start @ np.linalg.solve(0.03 * unit - generator, costs))


CARE = ms.Contract(
    annuity={"31..40": 10}, lump_sum={"31..40 -> dead": 5}, premium_states=["1..30"], interest=0.03, premium=1
)
QUESTIONS = {
    "curtate": lambda life: life.expectancy(60, curtate=True),
    "prevalence": lambda life: life.prevalence([5, 150]),
    "onset": lambda life: life.age_at_onset("31..40"),
    "sojourn": lambda life: life.sojourn("20..30"),
    "reaches": lambda life: life.ever_reaches(),
    "lifetime": lambda life: life.lifetime().quantile(0.9),
    "premium": lambda life: life.premium(CARE.replace(frequency=4, waiting=0.5)),
    "loss": lambda life: life.loss(CARE).std(),
    "cash_flows": lambda life: life.cash_flows(CARE, years=20),
    "weights": lambda life: ms.YearlyCosts({"alive": 1}, discount=1, term=20).weights(life),
}


@pytest.mark.parametrize("name", QUESTIONS)
def test_a_draw_is_valued_as_it_would_be_alone(rates, name):
    few = [part[:3] for part in rates]
    together, alone = (QUESTIONS[name](chain_life(*few, 40, only=only)).values for only in (None, 2))
    assert together[2] == pytest.approx(alone[0], rel=1e-6, abs=1e-12)


def test_quantiles_from_interpolation_are_within_their_stated_error_of_draws_worked_out_in_full(
    rates, calibrated
):
    npv = ms.YearlyCosts(calibrated, discount=1.02).npv(chain_life(*rates, 40))
    found = npv.quantile(LEVELS)
    stated = float(found.notes[-1].split()[-1].rstrip("%.")) / 100
    assert stated < 0.005
    for draw in np.argsort(npv.mean().values)[[3, 59, 116]]:
        alone = ms.YearlyCosts(calibrated.values[draw], discount=1.02).npv(chain_life(*rates, 40, only=draw))
        assert found.values[draw] == pytest.approx(alone.quantile(LEVELS).point, rel=3 * stated)


def test_interpolated_draws_keep_atoms_in_place(rates):
    life = chain_life(*rates, 40)
    npv = ms.YearlyCosts({"alive": 1}, discount=0.97).npv(life)
    thirty_years = (1 - 0.97**30) / 0.03
    found = npv.cdf([thirty_years - 1e-6, thirty_years]).values
    assert found == pytest.approx(1 - life.survival([29, 30]).values, abs=2e-4)


def test_interpolated_simulations_give_the_distribution_of_a_whole_life_insurance(rates, monkeypatch):
    monkeypatch.setattr(
        "msestimate.actuarial.engines.distributions.importance_sampling._REFERENCE_BUDGET", 2**26
    )
    life, years = chain_life(*rates, 40), np.array([55, 35, 15])
    found = life.npv(ms.Contract(lump_sum={"dead": 1}, force=0.03)).cdf(np.exp(-0.03 * years))
    errors = found.values - life.survival(years).values
    assert np.sqrt(np.mean(errors**2)) < 0.002
    assert np.abs(errors).max() < 0.008


def test_simulated_people_start_from_their_own_draw(rates):
    life = chain_life(*rates, 40)
    firsts = life.simulate(20_000, seed=1, horizon=0.01, rates="draws").table.groupby("subject").first()
    expected = (life.prevalence(0).values @ np.arange(1, STATES + 1))[firsts["draw"]]
    slope, covariance = np.polyfit(expected, firsts["state"].astype(int), 1, cov=True)
    assert abs(slope[0] - 1) < 4 * np.sqrt(covariance[0, 0]) < 0.2
    years = life.simulate(5_000, seed=1).years_in_state().sum(axis=1)
    assert abs(years.mean() - float(life.expectancy()["total"])) < 4 * years.sem()


def test_calibrated_costs_meet_the_conditions_of_a_minimum(rates, calibrated):
    costs, ages = calibrated.values[7], np.arange(101)
    shares = np.array([health_at(rates[0][7], rates[1][7], age) for age in ages])
    misses = shares @ costs - (1 + 0.09 * ages)
    assert calibrated.squared_error.values[7] == pytest.approx(misses @ misses)
    assert np.diff(calibrated.values, prepend=0, append=15).min() >= 0
    # Rising, bounded costs are mixtures of single steps, so no change towards a step may lower the error.
    steps = 15 * np.triu(np.ones((STATES + 1, STATES)))
    assert ((steps - costs) @ shares.T @ misses).min() > -1e-7


def test_dutch_costs_by_age_are_matched(sweden, outside_data):
    table = pd.read_csv(outside_data / "netherlands_health_cost_by_age.csv").query("year == 2011")
    by_age, newborn = table.groupby("age_start")["eur_per_capita"].sum(), sweden.life(age=0)
    with pytest.warns(ms.FitWarning, match="reach their upper bound"):
        newborn.costs_by_state(by_age)
    costs = newborn.costs_by_state(by_age, ages=(0, 100), bounds=(0, 100_000))
    assert costs.fitted.point[2:] == pytest.approx(by_age.to_numpy()[2:], rel=0.1)
    assert costs.plot_fit().get_xlabel() == "Age at the start of the band"


def test_the_health_distribution_is_a_curve_for_each_age(sweden):
    ax = sweden.health_distribution([20, 60, 100]).plot()
    assert [line.get_xdata()[-1] for line in ax.lines] == [200] * 3
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("Physiological state", "Share of the survivors")
    assert ax.get_ylim()[1] < 0.1
    assert "in the last state" in ax.texts[0].get_text()


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (
            lambda life: life.present_value(ms.Contract(annuity=[1] * 199, force=0)),
            "200 live states, not 199",
        ),
        (lambda life: ms.YearlyCosts([1] * 201, force=0).npv(life), "200 live states, not 201"),
        (lambda life: ms.YearlyCosts({"1..9": 1, "9..20": 2}, force=0).npv(life), "two costs for '9'"),
        (lambda life: ms.Contract(annuity=life.prevalence([1, 2]), force=0), "the one axis 'state'"),
        (lambda life: life.scenario({"dead": 2}, states="200..171"), "Swap its ends"),
        (lambda life: life.by_state({"171..201": 1}), "'201', which is not a state"),
        (lambda life: life.costs_by_state([1, 2]), "not a list"),
        (lambda life: life.costs_by_state({40: 1, 50: -2}), "at age 50 it is -2"),
        (lambda life: life.costs_by_state({0: 1, 50: 2}, ages=(0, 80)), "both the life and the costs"),
        (lambda life: life.costs_by_state({40: 1, 50: 2}, bounds=(5, None)), "upper bound must lie above"),
    ],
)
def test_bad_costs_are_explained(sweden, ask, message):
    with pytest.raises(ms.ModelError, match=message):
        ask(sweden.life(age=40))
