"""AIC, BIC and likelihood-ratio tests, and which fits may be compared."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import msestimate as ms
from msestimate.core.errors import collected_warnings
from msestimate.inference.comparison.likelihood_ratio import p_value
from msestimate.inference.comparison.protocols import Nesting

from cohorts import CAV_TRANSITIONS, ILLNESS, cav_model, cav_panel, deaths, simulate, table, two_visits

DYING = "alive -> dead"


def quietly(model, data, **options):
    with collected_warnings():
        return model.fit(data, **options)


def mortality(formula, data, **options):
    return quietly(ms.MultiState({DYING: formula}), data, **options)


def gompertz(age):
    return 1e-4 * np.exp(0.08 * age)


@pytest.fixture(scope="module")
def visits():
    return simulate(ILLNESS, 300, seed=1, effects={"H -> S": 1.0})


@pytest.fixture(scope="module")
def panel(visits):
    return ms.Panel(visits, exact_entry=["D"])


@pytest.fixture(scope="module")
def plain(panel):
    return ms.MultiState(list(ILLNESS)).fit(panel)


def illness(**formulas):
    return {name: formulas.get(name[0] + name[-1], "~ 1") for name in ILLNESS}


def test_the_table_follows_the_textbook_and_picks_the_true_model(panel, plain):
    fits = {"plain": plain, "true": ms.MultiState(illness(HS="~ x")).fit(panel)}
    fits["other"] = ms.MultiState(illness(SD="~ age")).fit(panel)
    found = ms.compare(fits)
    assert found.index[0] == "true"
    assert found["aic"].is_monotonic_increasing
    for name, size in {"plain": 4, "true": 5, "other": 5}.items():
        row, loglik = found.loc[name], fits[name].loglik
        assert (row["loglik"], row["parameters"]) == (loglik, size)
        assert row["aic"] == pytest.approx(fits[name].aic)
        assert row["bic"] == pytest.approx(size * np.log(300) - 2 * loglik)
    odds = np.exp(-(found["aic"] - found["aic"].min()) / 2)
    assert found["weight"].to_numpy() == pytest.approx(odds / odds.sum())
    gain = 2 * (fits["other"].loglik - plain.loglik)
    assert found.loc["other", ["against", "lr_df", "test"]].tolist() == ["plain", 1, "chi-squared"]
    assert found.loc["other", "p_value"] == pytest.approx(stats.chi2.sf(gain, 1))
    assert np.isnan(found.loc["plain", "p_value"])


@pytest.mark.parametrize(
    ("small", "large", "df"),
    [
        ("~ age", "~ bs(age, df=5)", 4),
        ("~ age + I(age ** 2)", "~ bs(age, df=4)", 2),
        ("~ bands(age, [60])", "~ bands(age, [45, 60, 75])", 2),
        ("~ bands(age, [61])", "~ bands(age, [45, 60, 75])", None),
        ("~ age", "~ bands(age, [45, 60, 75])", None),
        ("~ bs(age, df=4)", "~ bs(age, df=5)", None),  # the knots differ
        ("~ age + grade", "~ age + C(grade)", 1),
        ("~ age + I(grade == 1)", "~ age + grade + I(age ** 2)", None),
    ],
)
def test_nesting_is_found_from_the_columns(small, large, df):
    data = ms.Exposures.from_deaths(deaths(gompertz, seed=1, grade=np.arange(65) % 3))
    row = ms.compare({"small": mortality(small, data), "large": mortality(large, data)}).loc["large"]
    assert (row["against"], row["lr_df"]) == ("small", df) if df else np.isnan(row["p_value"])


def test_a_shared_coefficient_is_nested_in_separate_ones(panel):
    formulas = illness(HD="~ x", SD="~ x")
    fits = {"apart": ms.MultiState(formulas), "shared": ms.MultiState(formulas, shared={"x": "all"})}
    row = ms.compare({name: model.fit(panel) for name, model in fits.items()}).loc["apart"]
    assert (row["against"], row["lr_df"]) == ("shared", 1)


def test_a_column_of_the_same_name_with_other_values_is_not_nested(visits, panel):
    flipped = ms.Panel(visits.assign(x=visits["subject"] % 2), exact_entry=["D"])
    small, large = (
        ms.MultiState(illness(SD="~ x")).fit(flipped),
        ms.MultiState(illness(SD="~ x", HS="~ x")).fit(panel),
    )
    assert ms.compare({"small": small, "large": large})["p_value"].isna().all()


def test_makehams_constant_is_on_the_boundary():
    data = ms.Exposures.from_deaths(deaths(lambda age: 6e-4 + gompertz(age), seed=1))
    fits = {formula: mortality(formula, data) for formula in ("~ 1", "~ age", "~ makeham(age)")}
    row = ms.compare(fits).loc["~ makeham(age)"]
    assert (row["against"], row["test"]) == ("~ age", "boundary")
    assert row["p_value"] == pytest.approx(stats.chi2.sf(row["lr_statistic"], 1) / 2)
    del fits["~ age"]
    row = ms.compare(fits).loc["~ makeham(age)"]
    assert np.isnan(row["p_value"])
    assert "undefined" in row["test"]


def test_extra_transitions_are_on_the_boundary():
    data, fewer = cav_panel(), [name for name in CAV_TRANSITIONS if name != "2 -> 4"]
    fits = {"all": cav_model().fit(data), "fewer": ms.MultiState(fewer[::-1]).fit(data)}
    row = ms.compare(fits).loc["all"]
    assert row["test"] == "boundary"
    assert row["p_value"] == pytest.approx(stats.chi2.sf(row["lr_statistic"], 1) / 2)
    fits["all"] = quietly(ms.MultiState([*CAV_TRANSITIONS, "1 -> 3"]), data)
    row = ms.compare(fits).loc["all"]
    assert row["test"] == "conservative"
    assert row["p_value"] == pytest.approx(stats.chi2.sf(row["lr_statistic"], [1, 2]).mean())
    fits["all"] = quietly(cav_model({"2 -> 4": "~ dage"}), data)
    assert np.isnan(ms.compare(fits).loc["all", "p_value"])


def test_a_way_out_of_an_absorbing_state_can_be_tested():
    data = ms.Panel(two_visits(HH=60, HS=20, SS=30))
    fits = {
        "one way": ms.MultiState(["H -> S"]).fit(data),
        "both": quietly(ms.MultiState(["H -> S", "S -> H"]), data),
    }
    assert ms.compare(fits).loc["both", ["test", "p_value"]].tolist() == ["boundary", 1.0]


def test_independent_dispersions_mix_binomially():
    tails = stats.chi2.sf(5.0, [1, 2, 3])
    assert p_value(5.0, Nesting(free=1, dispersions=2)) == pytest.approx(tails @ [0.25, 0.5, 0.25])


def test_phases_are_ranked_but_not_tested(panel, plain):
    phased = quietly(ms.MultiState(list(ILLNESS), phases={"S": 2}), panel)
    row = ms.compare({"plain": plain, "phases": phased}).loc["phases"]
    assert -1e-3 < row["lr_statistic"] < 15
    assert np.isnan(row["p_value"])
    assert "phases" in row["test"]


def test_families_share_their_constants():
    frame = deaths(lambda age: gompertz(age) * np.random.default_rng(0).gamma(25, 1 / 25, len(age)), seed=2)
    data, ages = ms.Exposures.from_deaths(frame), (frame["age"] + 0.5).tolist()
    fits = {family: mortality("~ age", data, family=family) for family in ("poisson", "negative-binomial")}
    fits["aging"] = quietly(ms.PhaseTypeAging("reduced", states=30), data, draws=2)
    found = ms.compare(fits)
    means = {name: fit.rates(age=ages).point.ravel() * frame["exposure"] for name, fit in fits.items()}
    means["aging"] = -np.diff(np.log(fits["aging"].survival(range(30, 96)).point)) * frame["exposure"]
    size = 1 / fits["negative-binomial"].dispersion()["alpha"].item()
    distributions = {name: stats.poisson(mean) for name, mean in means.items()}
    distributions["negative-binomial"] = stats.nbinom(size, size / (size + means["negative-binomial"]))
    for name, distribution in distributions.items():
        assert fits[name].pointwise().to_numpy() == pytest.approx(
            distribution.logpmf(frame["deaths"]), abs=1e-6
        )
        assert found.loc[name, "loglik"] == pytest.approx(distribution.logpmf(frame["deaths"]).sum())
    assert found.index[0] == "negative-binomial"
    assert found.iloc[0][["against", "test"]].tolist() == ["poisson", "boundary"]


def test_an_aging_model_reads_a_panel_as_any_other_model_does():
    rng = np.random.default_rng(1)
    entry, left = rng.uniform(60, 80, 300), rng.gamma(3, 4, 300)
    rows = [(i, 0, "alive", entry[i]) for i in range(300)]
    rows += [
        (i, min(t, 12), "dead" if t < 12 else "alive", entry[i] + min(t, 12)) for i, t in enumerate(left)
    ]
    for exact_entry in (["dead"], None):
        data = ms.Panel(table(*rows, columns=["age"]), exact_entry=exact_entry)
        aging = quietly(ms.PhaseTypeAging("reduced", states=20), data, draws=2)
        assert len(ms.compare({"aging": aging, "gompertz": mortality("~ age", data)})) == 2
        assert float(aging.pointwise().sum()) == pytest.approx(aging.loglik)


def test_quasi_poisson_fits_get_an_f_test_on_one_dispersion():
    frame = deaths(lambda age: gompertz(age) * np.random.default_rng(0).gamma(25, 1 / 25, len(age)), seed=2)
    data = ms.Exposures.from_deaths(frame)
    line, curve = (mortality(f, data, family="quasi-poisson") for f in ("~ age", "~ age + I(age ** 2)"))
    found, scale = ms.compare({"line": line, "curve": curve}), curve.dispersion()["dispersion"].item()
    statistic = (line.deviance - curve.deviance) / scale
    assert found.loc["curve", "p_value"] == pytest.approx(stats.f.sf(statistic, 1, 62))
    assert found.loc["line", "qaic"] - found.loc["curve", "qaic"] == pytest.approx(statistic - 2)
    with pytest.warns(ms.FitWarning, match="overdispersed"):
        mixed = ms.compare({"quasi": line, "poisson": mortality("~ 1", data)})
    assert mixed.loc["quasi", ["aic", "test"]].tolist() == [pytest.approx(line.aic), "F"]


def test_order_labels_units_and_saving_do_not_make_other_observations(visits, plain, tmp_path):
    shuffled = visits.sample(frac=1, random_state=1).assign(time=lambda frame: frame["time"] * 12)
    data = ms.Panel(shuffled, unit="months", labels={"S": "ill"}, exact_entry=["D"])
    ms.MultiState([name.replace("S", "ill") for name in ILLNESS], formula="~ x").fit(data).save(
        tmp_path / "x.nc"
    )
    assert ms.compare({"plain": plain, "loaded": ms.load(tmp_path / "x.nc")}).index[0] == "loaded"


def test_fits_on_different_rows_are_refused_even_if_those_rows_are_identical():
    frame = two_visits(HH=40, HD=20).assign(x=lambda f: f["subject"] % 2.0, z=lambda f: f["subject"] % 3.0)
    frame.loc[0, "x"], frame.loc[2, "z"] = np.nan, np.nan
    fits = {
        name: ms.MultiState({"H -> D": f"~ {name}"}).fit(ms.Panel(frame, missing="drop")) for name in "xz"
    }
    with pytest.raises(ms.ModelError, match=r"different subjects, visits or cells.*dropped rows"):
        ms.compare(fits)
    complete = ms.MultiState(["H -> D"]).fit(ms.Panel(frame.dropna(subset="x")))
    assert ms.compare({"x": fits["x"], "none": complete}).loc["x", "lr_df"] == 1
    cells = pd.DataFrame(
        {"deaths": [3, 3, 5, 8, 4], "exposure": 90, "x": [None, 0, 1, 0, 1], "z": [0, None, 1, 1, 0]}
    )
    with pytest.raises(ms.ModelError, match="different subjects, visits or cells"):
        ms.compare(
            {name: mortality(f"~ {name}", ms.Exposures.from_deaths(cells, missing="drop")) for name in "xz"}
        )


@pytest.mark.parametrize(
    ("other", "reason"),
    [
        (lambda visits: ms.Panel(visits), "which times are exact"),
        (lambda visits: ms.Panel(visits.assign(w=2), exact_entry=["D"], weight="w"), "weights differ"),
        (
            lambda visits: ms.Panel(visits.assign(state=["S", *visits["state"][1:]]), exact_entry=["D"]),
            "states",
        ),
        (lambda visits: ms.Counts.from_panel(ms.Panel(visits)), "different likelihoods"),
    ],
)
def test_other_observations_are_refused_with_the_reason(visits, plain, other, reason):
    with pytest.raises(ms.ModelError, match=reason):
        ms.compare({"plain": plain, "other": ms.MultiState(list(ILLNESS)).fit(other(visits))})


def test_a_model_of_the_first_records_is_refused_beside_one_that_takes_them_as_given(visits):
    data = ms.Panel(visits[visits["time"] > 0], exact_entry=["D"])
    given = ms.MultiState(list(ILLNESS)).fit(data)
    errors = {"misclassified": ["S -> H"]}
    with pytest.raises(ms.ModelError, match="first record"):
        ms.compare({"plain": given, "errors": quietly(ms.MultiState(list(ILLNESS), **errors), data)})
    conditional = quietly(ms.MultiState(list(ILLNESS), first_state="observed", **errors), data)
    assert ms.compare({"plain": given, "errors": conditional}).loc["errors", "test"] == "boundary"


def test_sources_may_come_in_any_order(panel):
    table = pd.DataFrame({"from": ["H", "S"], "to": "D", "events": [12, 30], "exposure": [200.0, 110.0]})
    sources = [panel, ms.Exposures(table)]
    one, other = (ms.MultiState(list(ILLNESS)).fit(data) for data in (sources, sources[::-1]))
    assert ms.compare({"one": one, "other": other})["weight"].to_numpy() == pytest.approx(0.5, abs=1e-4)
    terms = other.pointwise()
    assert terms.sizes == {"unit": 302}
    assert float(terms.sum()) == pytest.approx(other.loglik)


def test_what_has_no_likelihood_is_refused(visits, plain):
    survey = ms.Panel(visits.assign(w=1 + visits["x"]), exact_entry=["D"], survey_weight="w")
    weighted = ms.MultiState(list(ILLNESS)).fit(survey)
    for fits, message in [
        ({"a": weighted, "b": weighted}, "survey weights"),
        ({"a": plain, "b": ms.known(ILLNESS)}, "not estimated"),
        ({"a": plain, "b": plain.model}, "not a fit"),
        ([plain, plain], "by name"),
    ]:
        with pytest.raises(ms.ModelError, match=message):
            ms.compare(fits)
    with pytest.raises(ms.ModelError, match="cross_validate"):
        ms.compare({"a": plain, "b": plain}, by="x")
