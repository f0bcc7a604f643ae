"""Profile intervals against closed forms, R and a plain search, and the warning that points to them."""

import matplotlib.figure
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import msestimate as ms

from cohorts import cav_model, cav_panel, two_visits

FALL = stats.chi2.ppf(0.95, 1) / 2
DYING = ms.MultiState(["alive -> dead"])
SMALL = pd.DataFrame(
    {
        "age": [60, 65, 70, 75, 80, 85] * 2,
        "male": [0] * 6 + [1] * 6,
        "exposure": [120, 110, 90, 70, 40, 15, 100, 95, 70, 50, 25, 10],
        "deaths": [0, 1, 1, 2, 3, 2, 1, 1, 3, 2, 4, 3],
    }
)
# R 4.2.2: confint(profile(glm(deaths ~ I(age + 2.5) + male + offset(log(exposure)), poisson), del = 0.05))
CONFINT = [[-20.4046604593, -11.047593573], [0.0979661954, 0.214992955], [-0.0302693429, 1.671030941]]


def cell(deaths, exposure):
    return ms.Exposures.from_deaths(pd.DataFrame({"deaths": [deaths], "exposure": [exposure]}))


def poisson_ends(events, fall=FALL):
    def excess(mean):
        return mean - events - events * np.log(mean / events) - fall

    return np.array([optimize.brentq(excess, *bracket) for bracket in ((1e-9, events), (events, 1e4))])


def causes(**events):
    frame = pd.DataFrame({"from": "a", "to": list(events), "events": list(events.values()), "exposure": 500})
    return ms.MultiState([f"a -> {end}" for end in events]).fit(ms.Exposures(frame))


@pytest.fixture(scope="module")
def cav():
    return cav_model().fit(cav_panel())


@pytest.mark.parametrize("level", [0.5, 0.95, 0.999])
def test_a_poisson_rate_and_its_expectancy_have_the_closed_form(level):
    fit, ends = DYING.fit(cell(15, 625)), poisson_ends(15, stats.chi2.ppf(level, 1) / 2) / 625
    assert np.exp(fit.profile(level=level).interval()) == pytest.approx(ends, rel=1e-5)
    years = fit.profile(lambda own: own.life(state="alive").expectancy()["total"], level=level)
    assert years.interval() == pytest.approx(1 / ends[::-1], rel=1e-5)


def test_a_glm_matches_confint_of_r():
    fit = ms.MultiState({"alive -> dead": "~ age + male"}).fit(ms.Exposures.from_deaths(SMALL, width=5))
    np.testing.assert_allclose(fit.profile().summary()[["lower", "upper"]], CONFINT, rtol=1e-5, atol=1e-5)


def test_quasi_poisson_scales_the_likelihood():
    frame = pd.DataFrame({"deaths": [5, 30, 12, 41], "exposure": 100})
    fit = DYING.fit(ms.Exposures.from_deaths(frame), family="quasi-poisson")
    ends = poisson_ends(88, FALL * fit.dispersion().dispersion.item()) / 400
    assert np.exp(fit.profile().interval()) == pytest.approx(ends, rel=1e-5)


def test_a_result_of_two_rates_has_the_profile_of_their_sum():
    years = causes(x=6, y=11).profile(lambda own: own.life(state="a").expectancy())
    assert years.interval("total") == pytest.approx(500 / poisson_ends(17)[::-1], rel=1e-5)
    assert list(years.summary().index) == ["a", "total"]


def test_a_rate_of_zero_has_its_one_sided_bound_and_no_lower_end():
    with pytest.warns(ms.FitWarning, match="boundary"):
        fit = causes(x=0, y=11)
    found = fit.profile()
    assert np.exp(found.interval("a -> x: Intercept")) == pytest.approx([0, -np.log(0.05) / 500], rel=1e-4)
    assert np.exp(found.interval("a -> y: Intercept")) == pytest.approx(poisson_ends(11) / 500, rel=1e-4)
    with pytest.raises(ms.ModelError, match="status is 'ok'"):
        fit.profile(lambda own: own.rates())


def test_an_end_is_infinite_where_the_data_can_do_without_the_rate(cav):
    found = cav.profile("2 -> 4: Intercept")
    without = ms.MultiState([move for move in cav.model.transitions if move != "2 -> 4"]).fit(cav_panel())
    assert found.interval()[0] == -np.inf
    assert found.curve().fall.iloc[0] == pytest.approx(cav.loglik - without.loglik, abs=1e-4)
    assert "levels off" in repr(found)
    # The search for a result is another method, and must find the same ends.
    rate = cav.profile(lambda own: own.rates()["2 -> 4"])
    assert rate.interval() == pytest.approx(np.exp(found.interval()), abs=1e-5)
    assert cav.profile(lambda own: 1 / own.rates()["2 -> 4"]).interval()[1] == np.inf


def test_a_premium_matches_a_plain_search_of_the_likelihood():
    """Without recovery, the premium for an annuity of 1 in S is onset/(dying + force)."""
    counts, force = {"HH": 70, "HS": 14, "HD": 6, "SS": 20, "SD": 9}, 0.03

    def loglik(onset, dying):
        stay, ill = np.exp(-onset), onset * (np.exp(-dying) - np.exp(-onset)) / (onset - dying)
        return np.log([stay, ill, 1 - stay - ill, np.exp(-dying), 1 - np.exp(-dying)]) @ list(counts.values())

    fit = ms.MultiState(["H -> S", "S -> D"]).fit(ms.Panel(two_visits(**counts)))
    cover = ms.Contract(annuity={"S": 1}, premium_states=["H"], force=force)
    found = fit.profile(lambda own: own.life(state="H").premium(cover))
    for end in found.interval():
        top = optimize.minimize_scalar(lambda d, end=end: -loglik(end * (d + force), d), bounds=(0.05, 2))
        assert fit.loglik + top.fun == pytest.approx(FALL, abs=1e-4)


def test_the_plot_draws_the_profile_and_its_limit(cav):
    found = cav.profile(["1 -> 2: Intercept", "2 -> 4: Intercept"])
    alone = found.plot(matplotlib.figure.Figure().subplots(), name="1 -> 2: Intercept")
    x, y = alone.lines[1].get_data()
    assert (tuple(x), y) == (found.interval("1 -> 2: Intercept"), pytest.approx([-FALL] * 2, abs=1e-4))
    both = found.plot(matplotlib.figure.Figure().subplots())
    assert both.get_legend_handles_labels()[1][:2] == ["2 -> 4: Intercept", "1 -> 2: Intercept"]


def test_what_cannot_be_profiled_is_refused(cav):
    surveyed = ms.Panel(two_visits(HH=80, HD=20).assign(w=2.0), survey_weight="w")
    for call, message in [
        (lambda: cav.profile("1 -> 2"), "no coefficient '1 -> 2'. The choices|Did you mean"),
        (lambda: cav.profile(cav.rates()), "a function from a fit to a result"),
        (lambda: cav.profile(lambda own: cav.rates()), "from the fit that it is given"),
        (lambda: cav.profile(lambda own: float(own.rates()["1 -> 2"])), "must return an Estimate"),
        (lambda: cav.profile(level=95), "between 0 and 1"),
        (ms.MultiState(["H -> D"]).fit(surveyed).profile, "Survey weights"),
    ]:
        with pytest.raises(ms.ModelError, match=message):
            call()


@pytest.mark.parametrize("events", [1, 3, 5])
def test_a_handful_of_events_gives_a_warning_that_names_the_remedies(events):
    with pytest.warns(
        ms.FitWarning, match=f"about {events} fitted event.*`profile` or `bootstrap`.*`sample`"
    ):
        causes(x=events, y=200)
    with pytest.warns(ms.FitWarning, match=f"about {events} fitted event"):
        ms.MultiState(["H -> D"]).fit(ms.Panel(two_visits(HH=100, HD=events)))


@pytest.mark.parametrize("deaths", [[3, 40, 50], [40, 3, 50]], ids=["reference", "other"])
def test_so_does_a_level_with_a_handful(deaths):
    cells = ms.Exposures.from_deaths(pd.DataFrame({"deaths": deaths, "exposure": 500, "area": list("abc")}))
    with pytest.warns(ms.FitWarning, match=r"area\[b\]'.* about 3 fitted events"):
        ms.MultiState({"alive -> dead": "~ area"}).fit(cells)


def test_so_does_a_likelihood_far_from_quadratic():
    """Most deaths of the healthy may have passed through illness, so the direct rate is nearly open."""
    counts = {"HH": 7408, "HS": 1535, "HD": 1057, "SS": 37, "SD": 63}
    frame = pd.DataFrame([(*move, n) for move, n in counts.items()], columns=["from", "to", "count"])
    with pytest.warns(ms.FitWarning, match="likelihood of 'H -> D: Intercept' is far from quadratic"):
        fit = ms.MultiState(["H -> S", "H -> D", "S -> D"]).fit(ms.Counts(frame))
    assert fit.profile("H -> D: Intercept").interval()[0] == -np.inf


def test_ordinary_fits_give_no_warning(cav):
    assert cav.warnings == DYING.fit(cell(15, 625)).warnings == ()
    assert ms.MultiState(["H -> D"]).fit(ms.Panel(two_visits(HH=80, HD=20))).warnings == ()
