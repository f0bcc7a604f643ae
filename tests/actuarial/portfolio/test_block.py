"""A block in force: each policy's own terms, its totals, cash flows and risks, against closed forms."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import msestimate as ms
from msestimate import Contract, DataError, ModelError, Policies

SICK, DIE, END, FORCE = 0.05, 0.02, 0.25, 0.03
RATES = {"H -> S": SICK, "H -> D": DIE, "S -> D": END}
KNOWN = ms.known(RATES)
CARE = Contract(annuity={"S": 1}, premium_states=["H"], force=FORCE)
CLAIM, ACTIVE = 1 / (END + FORCE), 1 / (SICK + DIE + FORCE)  # the values of 1 a year in each state


def block_of(n):
    """Policies that all differ, with the closed forms of their reserves under `CARE`."""
    rng = np.random.default_rng(1)
    sick, size = rng.random(n) < 0.3, rng.lognormal(3, 0.5, n)
    table = pd.DataFrame(
        {
            "state": np.where(sick, "S", "H"),
            "years_in_force": rng.uniform(2, 9, n),
            "claim_duration": np.where(sick, rng.uniform(0, 1, n), np.nan),
            "waiting": rng.uniform(0.1, 0.6, n),
            "sum_insured": size,
            "premium": 0.1 * size,
            "office": rng.choice(["north", "south"], n),
        }
    )
    left = (table["waiting"] - table["claim_duration"].fillna(0)).clip(lower=0)
    claim = size * CLAIM * np.exp(-left / CLAIM)
    return table, np.where(sick, claim, ACTIVE * (SICK * claim - table["premium"]))


@pytest.fixture(scope="module")
def fit():
    cells = pd.DataFrame([(*name.split(" -> "), 4000 * rate, 4000) for name, rate in RATES.items()])
    cells.columns = ["from", "to", "events", "exposure"]
    return ms.MultiState(list(RATES)).fit(ms.Exposures(cells), draws=200, seed=1)


def test_each_policy_has_its_own_elimination_period_and_a_part_served_one_counts():
    table, truth = block_of(400)
    book = Policies(KNOWN, table, CARE)
    assert book.reserves()["estimate"].to_numpy() == pytest.approx(truth, rel=1e-3)
    totals = book.total_reserves("office")
    for (office, state), own in pd.Series(truth).groupby([table["office"], table["state"]]):
        kind = "open claims" if state == "S" else "active lives"
        assert float(totals[office, kind]) == pytest.approx(own.sum(), rel=1e-4)
    assert "'office'" in repr(book)


def test_every_draw_of_a_large_table_has_its_closed_form(fit):
    term = np.random.default_rng(2).uniform(1, 40, 3000)
    book = Policies(fit, pd.DataFrame({"state": "S", "term": term}), CARE.replace(premium_states=None))
    decay = fit.rates()["S -> D"].values[:, None] + FORCE
    truth = -np.expm1(-decay * term) / decay
    assert book.loss().mean().values == pytest.approx(truth.sum(axis=1), rel=1e-4)
    assert book.reserves()["upper"].to_numpy() == pytest.approx(
        np.quantile(truth[1:], 0.975, axis=0), rel=1e-3
    )


def test_what_is_left_of_a_pool_is_valued():
    table = pd.DataFrame(
        {"state": "S", "sum_insured": 10.0, "pool": [30, np.nan, 30], "pool_used": [20, 10, 30]}
    )
    book = Policies(ms.known(RATES | {"S -> H": 0.5}), table, Contract(annuity={"S": 1}, force=FORCE, pool=2))
    # Each year drawn discounts what follows, by the claim's own force and that of the spells between claims.
    decay = END + FORCE + 0.5 * (1 - SICK * ACTIVE)
    one_year = -10 * math.expm1(-decay) / decay
    assert book.reserves()["estimate"].tolist() == pytest.approx([one_year, one_year, 0], rel=4e-3)


def test_a_new_policy_with_every_term_has_the_figures_of_its_life():
    cover = CARE.replace(
        annuity={"S": 10}, pool=25, waiting=0.25, term=15, return_of_premium={"D": 0.5}, premium=1.5
    ).replace(expenses=ms.Expenses(initial=2, yearly=0.1, premium_share=0.05))
    unit = cover.replace(annuity={"S": 1}, pool=2.5, premium=0.15)
    book = Policies(KNOWN, pd.DataFrame({"state": ["H"], "sum_insured": 10, "count": 10_000}), unit)
    life = KNOWN.life(state="H")
    loss = life.loss(cover)
    assert float(book.loss().mean()) == pytest.approx(10_000 * float(loss.mean()))
    assert float(book.loss().std()) == pytest.approx(100 * float(loss.std()))
    assert float(book.margin(0.975)) == pytest.approx(196 * float(loss.std()), rel=0.02)
    assert book.cash_flows()["net"].point == pytest.approx(10_000 * life.cash_flows(cover)["net"].point)


def test_clocks_are_read_from_their_columns():
    rates = ms.known(
        {
            "H -> S": lambda policy_duration: np.where(policy_duration < 5, 0.0, SICK),
            "S -> D": lambda spent: np.where(spent < 1, 1.0, END),
            "H -> D": DIE,
        },
        clocks={"policy_duration": "running", "spent": "state"},
    )
    table = pd.DataFrame({"state": ["S", "H"], "policy_duration": 3.5, "spent": [0.4, np.nan]})
    cover = CARE.replace(premium_states=None)

    def claim(left):
        return -math.expm1(-1.03 * left) / 1.03 + math.exp(-1.03 * left) * CLAIM

    truth = [claim(0.6), math.exp(-1.5 * (DIE + FORCE)) * SICK * ACTIVE * claim(1)]
    assert Policies(rates, table, cover).reserves()["estimate"].tolist() == pytest.approx(truth, rel=1e-4)
    with pytest.raises(DataError, match=r"clock 'spent'(.|\n)*row 0"):
        Policies(rates, table.drop(columns="spent"), cover)


def test_a_yield_curve_counts_from_today_and_anniversaries_from_the_issue():
    curve = ms.YieldCurve({1: 0.0, 2: 0.1})
    cover = Contract(
        annuity={"S": 1}, interest=curve, frequency=1, term=9, indexation=0.05, indexation_at="anniversary"
    )
    book = Policies(KNOWN, pd.DataFrame({"state": ["S"], "years_in_force": 6.75}), cover)
    paid = [1.05**7 * math.exp(-END / 4), 1.05**8 * math.exp(-1.25 * END)]
    assert book.cash_flows()["benefits"].point == pytest.approx([*paid, 0])
    assert float(book.loss().mean()) == pytest.approx(paid[0] + paid[1] / 1.21**0.25)


def test_cash_flows_add_up_to_the_reserve_in_each_draw(fit):
    term = np.random.default_rng(3).uniform(20, 30, 200)
    cover = CARE.replace(premium=0.1, expenses=ms.Expenses(yearly=0.01, premium_share=0.05))
    book = Policies(fit, pd.DataFrame({"state": "H", "term": term, "years_in_force": 1}), cover)
    net = book.cash_flows(discounted=True)["net"].values.sum(axis=1)
    assert net == pytest.approx(book.total_reserves()["total"].values, rel=1e-9)
    leaving = fit.rates()["H -> S"].values + fit.rates()["H -> D"].values
    first_year = 200 * 0.1 * -np.expm1(-leaving) / leaving
    assert book.cash_flows(years=3)[1, "premiums"].values == pytest.approx(first_year, rel=2e-3)


def test_unreported_claims_fall_on_the_active_policies_and_release_their_reserves():
    table = pd.DataFrame(
        {"state": ["H", "H", "S"], "sum_insured": [1, 5, 2], "count": [300, 100, 7], "premium": 0.1}
    )
    table["issue_state"] = "H"
    book, without = (Policies(KNOWN, table, CARE, unreported=count) for count in (4, 0))
    each = 2 * CLAIM - ACTIVE * (2 * SICK * CLAIM - 0.1)
    active = float(without.total_reserves()["total"]) - 14 * CLAIM
    assert book.total_reserves().point == pytest.approx(
        [active, 14 * CLAIM, 4 * each, active + 14 * CLAIM + 4 * each]
    )
    assert float(book.loss().std()) ** 2 > float(without.loss().std()) ** 2 + 4 * each**2


def test_premiums_stay_as_priced_on_another_basis():
    book = Policies(KNOWN, pd.DataFrame({"state": ["H"], "years_in_force": 4, "count": 10}), CARE)
    premium = SICK * CLAIM

    def reserve(sick=SICK, die=DIE, end=END, force=FORCE):
        return 10 * (sick / (end + force) - premium) / (sick + die + force)

    assert float(book.scenario({"H -> S": 1.2}).loss().mean()) == pytest.approx(reserve(sick=0.06))
    other = book.scenario(fit=ms.known(RATES | {"S -> D": 0.2}), interest=0.0)
    assert float(other.loss().mean()) == pytest.approx(reserve(end=0.2, force=0))
    assert other.premiums().equals(book.premiums())
    changes = book.sensitivities()["change"]
    truth = {
        "incidence +10%": reserve(sick=1.1 * SICK),
        "termination -10%": reserve(end=0.9 * END),
        "mortality +10%": 0.0,
        "interest -1%": reserve(force=math.log(math.exp(FORCE) - 0.01)),
    }
    assert changes[list(truth)].to_dict() == pytest.approx(truth, abs=1e-9)
    assert "lapse +10%" not in changes


def test_lapses_are_told_from_deaths_by_their_name():
    table = pd.DataFrame({"state": ["H"], "premium": 0.0})
    changes = Policies(ms.known(RATES | {"H -> lapsed": 0.04}), table, CARE).sensitivities()["change"]
    assert changes["lapse +10%"] == pytest.approx(SICK * CLAIM * (1 / 0.144 - 1 / 0.14))


def test_the_premium_increase_restores_the_lifetime_loss_ratio():
    table, past = pd.DataFrame({"state": ["H"], "premium": 0.2}), {"past_claims": 1, "past_premiums": 2}
    book = Policies(KNOWN, table, CARE)
    assert float(book.loss_ratio(**past)) == pytest.approx((1 + SICK * CLAIM * ACTIVE) / (2 + 0.2 * ACTIVE))
    raised = table.assign(premium=0.2 * (1 + float(book.premium_increase(0.6, **past))))
    assert float(Policies(KNOWN, raised, CARE).loss_ratio(**past)) == pytest.approx(0.6)


def test_the_margin_makes_the_reserve_enough(fit):
    book = Policies(fit, pd.DataFrame({"state": ["S"], "count": 500}), Contract(annuity={"S": 1}, force=0))
    enough, ends = float(book.loss().mean() + book.margin(0.95)), fit.rates()["S -> D"].values[1:]
    assert stats.gamma.cdf(enough, 500, scale=1 / ends).mean() == pytest.approx(0.95, abs=1e-3)
    process, parameter = np.mean(500 / ends**2), np.var(500 / ends)
    assert book.variance_by_risk().point == pytest.approx([process, parameter, 0, process + parameter])


def test_the_future_steps_of_a_random_walk_are_trend_risk():
    rng = np.random.default_rng(4)
    deaths = np.round(1e5 * np.exp(np.cumsum(rng.normal(0, 0.05, 30))))
    cells = pd.DataFrame(
        {"from": "A", "to": "D", "year": np.arange(1990, 2020), "events": deaths, "exposure": 1e7}
    )
    data = ms.Exposures(cells.assign(year_width=1), clocks={"year": "running"})
    walk = ms.MultiState({"A -> D": "~ rw(year)"}).sample(data, method="laplace", draws=1000, seed=1)
    table = pd.DataFrame({"state": ["A"], "year": 2020.0, "count": 10**6})
    book = Policies(walk, table, Contract(lump_sum={"D": 1}, force=0, term=1))
    # A year ahead, one step of the walk is nearly all that is unknown.
    trend = (float(book.loss().mean()) * np.diff(np.log(deaths)).std()) ** 2
    risks = book.variance_by_risk()
    assert float(risks["trend risk"]) == pytest.approx(trend, rel=0.35)
    assert float(risks["parameter risk"]) < 0.2 * trend


def test_a_rate_card_has_the_premium_of_each_age():
    rates = ms.known(RATES | {"H -> S": lambda age: age / 1000})
    table = pd.DataFrame({"state": "H", "age": [52, 71], "years_in_force": [2, 11], "benefit": 12})
    card = Policies(rates, table, CARE, columns={"sum_insured": "benefit"}).rate_card()
    assert card.coords == {"issue_age": [50, 55, 60]}
    assert card.point == pytest.approx(
        [12 * float(rates.life(state="H", age=a).premium(CARE)) for a in (50, 55, 60)]
    )


@pytest.mark.parametrize(
    ("columns", "options", "error", "message"),
    [
        ({"pool": 3, "pool_used": [1, 4]}, {}, DataError, r"more than its pool(.|\n)*row 1"),
        ({"pool": [3, 0]}, {}, DataError, "amount above 0"),
        ({}, {"columns": {"sum_insured": "benefit"}}, DataError, "no column 'benefit'"),
        ({}, {"columns": {"size": "state"}}, ModelError, "which no policy has"),
        ({}, {"unreported": -1}, ModelError, "number of claims"),
        ({"state": ["S", "S"], "premium": 1}, {"unreported": 2}, ModelError, "none is active"),
    ],
)
def test_refusals(columns, options, error, message):
    with pytest.raises(error, match=message):
        Policies(KNOWN, pd.DataFrame({"state": ["H", "H"]} | columns), CARE, **options).reserves()
