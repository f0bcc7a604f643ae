"""A table of policies against the same policies valued one at a time, and against closed forms."""

import math
from concurrent.futures import ThreadPoolExecutor

import cloudpickle
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import msestimate as ms
from msestimate import Contract, DataError, ModelError, Portfolio
from msestimate.actuarial.portfolio.policies import Policies

CARE = Contract(annuity={"S": 1}, lump_sum={"D": 0.5}, premium_states=["H"], interest=0.03)
CONSTANT = ms.known({"H -> S": 0.05, "H -> D": 0.02, "S -> H": 0.3, "S -> D": 0.2})


def fitted(formula):
    cells = pd.MultiIndex.from_product([range(20, 95, 5), ["F", "M"], [18, 35], [0, 20]])
    cells = cells.to_frame(index=False, name=["age", "sex", "bmi", "time"])
    age = (
        np.select([cells["age"] < 50, cells["age"] < 65], [45, 57], 70)
        if "bands" in formula
        else cells["age"]
    )
    effects = {
        "sex": 0.3 * (cells["sex"] == "M"),
        "bmi": 0.02 * (cells["bmi"] - 25),
        "time": -0.01 * cells["time"],
    }
    risk = np.exp(0.05 * (age - 60) + sum(effect for name, effect in effects.items() if name in formula))
    rates = {"HS": 0.02 * risk, "HD": 0.01 * risk, "SH": 0.3, "SD": 0.1 * risk}
    table = pd.concat(
        cells.assign(**{"from": a, "to": b}, events=np.round(200 * rate), exposure=200)
        for (a, b), rate in rates.items()
    )
    model = ms.MultiState([f"{a} -> {b}" for a, b in rates], formula=formula)
    return model.fit(ms.Exposures(table.reset_index(drop=True), width=5), draws=20, seed=1)


@pytest.fixture(scope="module")
def fit():
    return fitted("~ age")


def table_of(n, *, terms=None, whole_ages=False):
    rng = np.random.default_rng(1)
    term = rng.choice(terms or [25], n)
    years, ages = rng.random(n) * term, rng.integers(40, 43, n) if whole_ages else rng.uniform(35, 55, n)
    years[:2] = 0, 3  # a new policy, and one on a date of payment
    table = {"state": rng.choice(["H", "S"], n), "age": ages + years, "years_in_force": years}
    table["state"][0] = "H"
    return pd.DataFrame(table | {"sum_insured": rng.lognormal(8, 0.5, n)} | ({"term": term} if terms else {}))


def assert_as_alone(fit, table, contract, rows, covariates=()):
    book = Policies(fit, table, contract)
    premiums, reserves = book.premiums(), book.reserves()
    for row in rows:
        one = table.iloc[row]
        years, size = one["years_in_force"], one["sum_insured"]
        own = contract.replace(**{name: one[name] for name in ("term", "premium_term") if name in one})
        life = fit.life(state="H", age=one["age"] - years, covariates={c: one[c] for c in covariates} or None)
        premium = size * life.premium(own)
        assert premiums.iloc[row].to_numpy() == pytest.approx(
            premium.summary().to_numpy()[0], abs=2e-4 * float(premium)
        )
        claim = {"claim_duration": one["claim_duration"]} if "claim_duration" in one else {}
        reserve = size * life.reserves(own, at=years, **claim).sel(state=one["state"])
        scale = abs(float(reserve)) + 15 * float(premium)
        assert reserves.iloc[row, :4].to_numpy() == pytest.approx(
            reserve.summary().to_numpy()[0], abs=2e-4 * scale
        )
    return book


@pytest.mark.parametrize(
    ("changes", "terms"),
    [
        ({"indexation": 0.02}, None),
        ({"premium_frequency": 1, "premium_term": 15}, None),
        ({"frequency": 2, "timing": "arrears", "premium_frequency": 1}, [5, 6, 12]),
        ({"interest": {0: 0.01, 4: 0.04}}, [10, 20]),
        ({"annuity": {"S": {0: 1, 60: 2}}}, None),
    ],
)
def test_premiums_and_reserves_are_those_of_each_policy_alone(fit, changes, terms):
    assert_as_alone(fit, table_of(300, terms=terms), CARE.replace(**changes), [0, 1, 7, 8])


def test_covariates_are_interpolated_or_kept_apart():
    table = table_of(200, terms=[10, 15]).assign(sex=["F", "M"] * 100, bmi=np.linspace(18, 35, 200))
    assert_as_alone(fitted("~ age + sex + bmi"), table, CARE, [0, 57, 199], ["sex", "bmi"])


def test_a_rate_that_depends_on_time_since_the_issue_is_not_shifted():
    assert_as_alone(fitted("~ age + time"), table_of(60, terms=[10, 15]), CARE, [1, 5, 9])


def test_rates_that_jump_with_age_are_valued_age_by_age():
    table = table_of(40, terms=[10, 20]).assign(age=lambda t: t["years_in_force"] + 35 + np.arange(40) * 0.7)
    assert_as_alone(fitted("~ bands(age, [50, 65])"), table, CARE, [1, 20, 33])


def test_a_claim_under_way_counts_its_waiting_and_benefit_periods(fit):
    table, cover = table_of(30, terms=[10], whole_ages=True), CARE.replace(waiting=0.5, benefit_years=2)
    with pytest.raises(DataError, match="claim_duration"):
        Policies(fit, table, cover)
    table["claim_duration"] = np.resize([0.2, 1.0, 4.0], 30) * (table["state"] == "S")
    rows = table[table["state"] == "S"].drop_duplicates("claim_duration").index
    assert_as_alone(fit, table, cover, [0, *rows])


def test_hidden_phases_count_by_their_probabilities_since_the_issue():
    class Phased:
        observed = {}  # noqa: RUF012

        def life(self, state, **_):
            rates = ms.known({"H -> a": 0.1, "a -> b": 0.8, "a -> D": 0.5, "b -> D": 0.1, "H -> D": 0.01})
            plain = rates.life(state="H")._risk_classes[0].intensities
            return ms.Life(type(plain)(plain.graph, plain.ensemble, plain.at, visible=tuple("HSSD")), state)

    assert_as_alone(Phased(), table_of(50), CARE, range(6))


def test_the_total_has_the_moments_of_the_policies_as_they_stand(fit):
    table = table_of(6, terms=[10, 20]).assign(count=[5, 1, 0, 30, 2, 7])
    book, groups = Policies(fit, table, CARE.replace(indexation=0.02), tolerance=1e-6), []
    for one, premium in zip(table.itertuples(), book.reserves()["premium"], strict=True):
        cover = CARE.replace(indexation=0.02, term=one.term - one.years_in_force, premium=premium)
        size = one.sum_insured * 1.02**one.years_in_force
        groups.append((fit.life(state=one.state, age=one.age), cover.scaled(size), one.count))
    for total, truth in [(book.loss(), Portfolio(groups).loss()), (book.npv(), Portfolio(groups).npv())]:
        assert total.mean().values == pytest.approx(truth.mean().values, rel=1e-5)
        assert total.std().values == pytest.approx(truth.std().values, rel=1e-4)
    assert book.policies == 45


def test_the_variances_of_benefits_and_of_the_loss_have_their_closed_forms():
    rate, force, annuity, lump, premium = 0.04, 0.03, 0.2, 3.0, 0.5
    contract = Contract(annuity={"H": annuity}, lump_sum={"D": lump}, premium_states=["H"], force=force)
    book = Policies(ms.known({"H -> D": rate}), pd.DataFrame({"state": ["H"], "premium": premium}), contract)
    # Both are linear in the discount factor at death.
    sd = math.sqrt(rate / (rate + 2 * force) - (rate / (rate + force)) ** 2)
    assert float(book.npv().std()) == pytest.approx(abs(lump - annuity / force) * sd, rel=1e-9)
    assert float(book.loss().std()) == pytest.approx(abs(lump - (annuity - premium) / force) * sd, rel=1e-9)


def test_premiums_of_infinite_value_leave_the_variance_of_the_benefits_finite():
    rates = ms.known({"H -> S": 0.25, "S -> R": 0.5, "R -> S": 0.5})
    contract = Contract(annuity={"H": 1}, premium_states=["S"], force=0)
    book = Policies(rates, pd.DataFrame({"state": ["H"], "premium": 1.0}), contract)
    assert float(book.npv().std()) == pytest.approx(4, rel=1e-9)


def test_the_total_keeps_its_skewness():
    """Pensions without interest pay exponential amounts, and two sizes of them add up to two gammas."""
    table = pd.DataFrame({"state": "A", "sum_insured": [1.0] * 300 + [4.0] * 40})
    npv = Policies(ms.known({"A -> D": 0.1}), table, Contract(annuity={"A": 1}, interest=0)).npv()
    large = stats.gamma.ppf((np.arange(20_000) + 0.5) / 20_000, 40, scale=40)
    quantile, sd = float(npv.quantile(0.995)), 10 * math.sqrt(300 + 40 * 16)
    assert float(npv.std()) == pytest.approx(sd)
    assert stats.gamma.sf(quantile - large, 300, scale=10).mean() == pytest.approx(0.005, rel=0.02)
    assert quantile > 4600 + 2.7 * sd  # a normal distribution would give 2.58


def test_products_premiums_and_names_from_a_file(tmp_path):
    (path := tmp_path / "policies.csv").write_text(
        "Policy,Product,State,Years in force,Premium\n007,care,H,2,\n7,care,S,1,0.5\nx,pension,H,0,\n"
    )
    covers = {"care": CARE, "pension": Contract(annuity={"H": 2}, interest=0.03)}
    book, life = Policies(CONSTANT, path, covers), CONSTANT.life(state="H")
    net, reserves = float(life.premium(CARE)), book.reserves()
    assert reserves["premium"].to_dict() == pytest.approx({"007": net, "7": 0.5, "x": 0})
    sick = float(life.reserves(CARE.replace(premium=0.5), at=1)["S"])
    assert reserves["estimate"].tolist() == pytest.approx(
        [0, sick, float(life.present_value(covers["pension"]))]
    )
    assert book.premiums()["estimate"].tolist() == pytest.approx([net, net, np.nan], nan_ok=True)


class Copying(ThreadPoolExecutor):
    """Tasks and results cross by pickle, as they do between processes."""

    def submit(self, function, *arguments):
        def copied(value):
            return cloudpickle.loads(cloudpickle.dumps(value))

        return super().submit(lambda: copied(function(*copied(arguments))))


def test_an_executor_changes_nothing(fit):
    table = table_of(60, terms=[10, 15]).assign(product=["a", "b"] * 30)
    covers = {"a": CARE, "b": CARE.replace(annuity={"S": lambda age: age / 50})}
    groups = [(fit.life(state="H", age=60), cover.replace(term=5), 100) for cover in covers.values()]
    here = Policies(fit, table, covers)
    with Copying(3) as pool:
        there = Policies(fit, table, covers, executor=pool)
        assert there.reserves().equals(here.reserves())
        assert np.array_equal(there.loss().std().values, here.loss().std().values)
        shared_out = Portfolio(groups, executor=pool).loss().std()
    assert np.array_equal(shared_out.values, Portfolio(groups).loss().std().values)


@pytest.mark.parametrize(
    ("columns", "contract", "error", "message"),
    [
        ({"state": ["H", "X"]}, CARE, DataError, r"'X', which is not a state(.|\n)*row 1"),
        ({"state": ["H", None]}, CARE, DataError, "needs a value on every row"),
        ({"sum_insured": [1, -5]}, CARE, DataError, r"from 0(.|\n)*row 1"),
        ({"count": [1, 0.5]}, CARE, DataError, "whole number"),
        ({"term": 5, "years_in_force": [1, 6]}, CARE, DataError, "expired"),
        ({"age": 30, "years_in_force": [1, 40]}, CARE, DataError, "longer than its holder's 'age'"),
        ({"term": 5, "premium_term": 6}, CARE, DataError, "cannot outlast"),
        ({"sum_assured": 5}, CARE, ModelError, r"no covariate 'sum_assured'.*'sum_insured'"),
        ({"years_in_force": 1}, CARE.replace(premium_states=["H", "S"]), DataError, "issue_state"),
        ({"product": ["a", "b"]}, {"a": CARE}, DataError, "no contract for the product 'b'"),
        ({"product": "a"}, CARE, ModelError, "must be {product: Contract}"),
        ({"premium": 3}, CARE.replace(premium_states=None), DataError, "needs the states"),
        ({"state": ["H", "D"]}, CARE, ModelError, "row 1 has no net premium"),
        ({}, CARE.replace(discount=1.5), ModelError, "infinite|no net premium"),
    ],
)
def test_refusals(columns, contract, error, message):
    with pytest.raises(error, match=message):
        Policies(CONSTANT, pd.DataFrame({"state": ["H", "H"]} | columns), contract).reserves()


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"sum_insured": [1, math.inf]}, "must hold finite numbers"),
        ({"sum_insured": [1, 0], "premium": 5}, "needs a 'sum_insured' above 0"),
    ],
)
def test_sums_insured_that_give_no_value_are_refused(columns, message):
    with pytest.raises(DataError, match=message):
        Policies(CONSTANT, pd.DataFrame({"state": "H", **columns}), CARE)


def test_an_average_follows_a_model_of_small_weight():
    rare = ms.known({"A -> D": lambda age: 0.01 if age < 63.3 else 0.3})
    usual = ms.MultiState(["A -> D"]).fit(
        ms.Exposures(pd.DataFrame({"from": ["A"], "to": "D", "events": 500, "exposure": 1000})), draws=400
    )
    mixed = ms.average({"usual": usual, "rare": rare}, weights={"usual": 0.99, "rare": 0.01})
    years = -math.expm1(-0.633) / 0.01 + math.exp(-0.633) / 0.3
    assert mixed.life(state="A", age=0).expectancy()["total"].values.max() == pytest.approx(years, rel=1e-6)
