"""Averages of models, and one result under each."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import msestimate as ms
from msestimate.core.errors import collected_warnings

from cohorts import ILLNESS, deaths, simulate

COVER = ms.Contract(annuity={"S": 1000}, premium_states=["H"], interest=0.03)
WHO = {"state": "H", "age": 60, "covariates": {"x": 1}}


@pytest.fixture(scope="module")
def panel():
    return ms.Panel(simulate(ILLNESS, 300, seed=1), exact_entry=["D"])


@pytest.fixture(scope="module")
def fits(panel):
    constant = dict.fromkeys(ILLNESS, "~ 1")
    formulas = {"plain": constant, "x": constant | {"H -> S": "~ x"}, "age": constant | {"H -> D": "~ age"}}
    return {name: ms.MultiState(own).fit(panel, draws=128) for name, own in formulas.items()}


def sources(pooled, each, tolerance=1e-5):
    """How many of the pooled draws are draws of each model."""
    own = pooled.draws.to_numpy()[:, None]
    return [int((np.abs(own / one.draws.to_numpy() - 1).min(axis=1) < tolerance).sum()) for one in each]


def test_each_draw_is_one_models_in_proportion_to_its_weight(fits):
    whole = ms.average(fits)
    assert whole.weights.to_dict() == pytest.approx(ms.compare(fits)["weight"].to_dict())
    premium = whole.life(**WHO).premium(COVER)
    each = [
        fit.life(**WHO | {"covariates": {"x": 1} if name == "x" else None}).premium(COVER)
        for name, fit in fits.items()
    ]
    counts = np.bincount(whole._sources[0])
    assert counts == pytest.approx(128 * whole.weights.to_numpy(), abs=1)
    expected = np.concatenate([one.draws[:n] for one, n in zip(each, counts, strict=True)])
    assert np.sort(premium.draws) == pytest.approx(np.sort(expected), rel=1e-5)
    assert "average of the models" in premium.notes[0]


def test_it_is_a_fit_like_any_other(fits, panel, tmp_path):
    whole = ms.average(fits, weights={"plain": 1, "x": 1, "age": 2})
    whole.save(tmp_path / "average.nc")
    loaded = ms.load(tmp_path / "average.nc")
    years = whole.life(**WHO).expectancy()
    assert not (loaded.life(**WHO).expectancy() - years).values.any()
    assert whole.life(**WHO | {"age": [60, 70]}).expectancy().sel(age=60).values == pytest.approx(
        years.values
    )
    assert whole.rates(age=[60, 70], covariates={"x": 0}).draws.shape == (128, 2, 4)
    assert whole.summary().loc["age", "weight"].tolist() == [0.5] * 5
    scores = np.array([fit.loglik for fit in fits.values()])
    assert whole.score(panel) == pytest.approx(
        scores[0] + np.log(np.exp(scores - scores[0]) @ [0.25, 0.25, 0.5])
    )
    assert "0.5000" in repr(loaded)
    with pytest.raises(ms.ModelError, match="do not pair up"):
        years - fits["plain"].life(state="H").expectancy()
    for covariates, message in [({"x": 1, "z": 0}, "No model.*'z'"), (None, "no value for 'x'")]:
        with pytest.raises(ms.ModelError, match=message):
            whole.life(**WHO | {"covariates": covariates})


def test_the_estimate_of_likelihood_fits_is_the_weighted_mean_of_theirs(fits):
    whole = ms.average({name: fits[name] for name in ("plain", "age")}, weights={"plain": 1, "age": 3})
    for question in (lambda fit: fit.life(state="H", age=60).expectancy(), lambda fit: fit.rates(age=80)):
        expected = (question(fits["plain"]).point + 3 * question(fits["age"]).point) / 4
        assert question(whole).point == pytest.approx(expected, rel=1e-5)


def test_all_the_weight_on_one_model_gives_that_fit(fits):
    alone = ms.average(fits, weights={"plain": 1, "x": 0, "age": 0}).life(**WHO).premium(COVER)
    assert not (alone - fits["plain"].life(state="H").premium(COVER)).values.any()


def test_models_may_differ_in_transitions_and_phases(panel):
    with collected_warnings():
        phased = ms.MultiState(list(ILLNESS), phases={"S": 2}).sample_prior(panel, seed=1, draws=20)
    no_recovery = ms.known({"S -> D": 0.25, "H -> D": 0.05, "H -> S": 0.15})
    whole = ms.average({"phases": phased, "known": no_recovery}, weights="equal")
    years = whole.life(state="S", duration=1).expectancy(10)["total"]
    each = phased.life(state="S", duration=1).expectancy(10)["total"]
    assert np.isclose(years.draws, 4 * (1 - np.exp(-2.5))).sum() == 10
    assert sources(years, [each], 1e-9) == [10]
    assert (whole.rates(duration=1)["S -> H"].draws == 0).sum() == 10
    with pytest.raises(ms.ModelError, match="differ in their phases"):
        whole.rates()


def test_a_population_of_groups_is_mixed_within_each_draw(panel, fits):
    frail = ms.MultiState(dict.fromkeys(ILLNESS, "~ 1") | {"H -> S": "~ (1 | subject)"})
    prior = frail.sample_prior(panel, seed=1, draws=10)
    whole = ms.average({"frail": prior, "plain": fits["plain"]}, weights="equal")
    each = [prior.life(state="H", groups="population"), fits["plain"].life(state="H")]
    pooled = whole.life(state="H", groups="population").survival(5)
    assert sources(pooled, [life.survival(5) for life in each], 1e-9) == [10, 10]


def test_an_aging_model_is_averaged_with_a_gompertz_model():
    data = ms.Exposures.from_deaths(deaths(lambda age: 1e-4 * np.exp(0.08 * age), seed=1))
    with collected_warnings():
        both = {"aging": ms.PhaseTypeAging("reduced", states=30).fit(data, draws=8)}
        both["gompertz"] = ms.MultiState({"alive -> dead": "~ age"}).fit(data, draws=8)
    whole, annuity = ms.average(both, weights="equal"), ms.Contract(annuity={"alive": 1}, interest=0.03)
    lives = [both["aging"].life(age=40), both["gompertz"].life(state="alive", age=40)]
    each = [life.present_value(annuity) for life in lives]
    assert sources(whole.life(age=40).present_value(annuity), each, 2e-6) == [4, 4]
    assert sources(
        whole.rates(age=70)["alive -> dead"], [f.rates(age=70)["alive -> dead"] for f in both.values()]
    ) == [4, 4]
    found = ms.compare_results(both, lambda fit: fit.life(age=40).present_value(annuity), weights="equal")
    assert [float(found[name]) for name in both] == pytest.approx([float(one) for one in each], rel=1e-6)


def test_one_table_and_plot_show_a_result_under_each_model(fits):
    found = ms.compare_results(fits, lambda fit: fit.life(**WHO).premium(COVER))
    table = found.summary()
    assert table.index.tolist() == [*ms.compare(fits).index, "average"]
    assert table.loc["plain", "estimate"] == float(fits["plain"].life(state="H").premium(COVER))
    assert table.loc["average", "upper"] == ms.average(fits).life(**WHO).premium(COVER).interval()[1]
    ax = found.plot(Figure().subplots())
    assert [line.get_xdata()[0] for line in ax.lines] == table["estimate"].tolist()
    curves = ms.compare_results(fits, lambda fit: fit.life(**WHO).survival([1, 5, 10]))
    assert len(curves.summary()) == 12
    assert len(curves.plot(Figure().subplots()).lines) == 4


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ({"plain": 1}, "must name the fits"),
        ({"plain": 1, "x": -1, "age": 1}, "finite number from 0"),
        ({"plain": 0, "x": 0, "age": 0}, "Every weight is zero"),
        ([1, 1, 1], "`weights` is"),
    ],
)
def test_bad_weights_are_refused(fits, weights, message):
    with pytest.raises(ms.ModelError, match=message):
        ms.average(fits, weights=weights)


def test_models_of_other_states_are_refused(fits):
    with pytest.raises(ms.ModelError, match="same states"):
        ms.average({"plain": fits["plain"], "other": ms.known({"H -> D": 0.1})}, weights="equal")
