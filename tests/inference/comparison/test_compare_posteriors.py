"""Pointwise terms, PSIS-LOO and cross-validation."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import msestimate as ms
from msestimate.core.errors import collected_warnings
from msestimate.inference.bayes.arviz_versions import load_arviz
from msestimate.inference.comparison.elpd_ranking import stacking_weights

from cohorts import ILLNESS, deaths, simulate, table, two_visits

DYING = "alive -> dead"
GRID = np.linspace(-8, 8, 3201)  # of a standard normal effect
MASSES = special.softmax(-(GRID**2) / 2)


def sampled(model, data, draws=250, **options):
    """Too short a run to count as converged, which the tests of that warning cover."""
    with collected_warnings():
        posterior = model.sample(data, seed=1, chains=2, draws=draws, tune=150, progress=False, **options)
    posterior.converged = True
    return posterior


def drawn(posterior, name):
    values = posterior.idata.posterior[name].to_numpy()
    return values.reshape(-1, values.shape[-1])


def by_draw(terms):
    return terms.to_numpy().reshape(-1, terms.sizes["unit"])


def recurrent(n, *, seed, years=3.0, first=0):
    """Exact transitions between A and B, at a rate times a subject's frailty and a county's effect."""
    rng, rows = np.random.default_rng(seed), []
    counties = rng.normal(0, 0.5, 6)
    for subject in range(first, first + n):
        rate, now, state = np.exp(rng.normal(0, 0.8) + counties[subject % 6]), 0.0, 0
        while now < years:
            rows.append((subject, now, "AB"[state], subject % 6))
            now, state = now + rng.exponential(1 / rate), 1 - state
        rows.append((subject, years, "AB"[1 - state], subject % 6))
    return table(*rows, columns=["county"])


def transitions_and_years(frame):
    """By subject, in the order of the numbers."""
    each = frame.groupby("subject")
    return each["state"].agg(lambda s: (s != s.shift()).sum() - 1).to_numpy(), each["time"].agg(
        np.ptp
    ).to_numpy()


def both_ways(formula):
    transitions = ["A -> B", "B -> A"]
    return ms.MultiState(transitions, formula=formula, shared_rates=transitions)


def in_order(terms):
    return by_draw(terms.isel(unit=np.argsort(terms["unit"].to_numpy().astype(int))))


@pytest.fixture(scope="module")
def thirty():
    rng = np.random.default_rng(3)
    x, rows = np.arange(30) % 2, []
    for subject in range(30):
        state = 0
        for time in range(5):
            rows.append((subject, time, "AB"[state], x[subject]))
            state = int(rng.random() < (0.1, 0.7)[x[subject]]) if state == 0 else int(rng.random() < 0.7)
    return ms.Panel(table(*rows, columns=["x"]))


@pytest.fixture(scope="module")
def pair(thirty):
    formulas = {"plain": "~ 1", "true": "~ x"}
    return {
        n: sampled(ms.MultiState({"A -> B": f, "B -> A": "~ 1"}), thirty, 500) for n, f in formulas.items()
    }


@pytest.fixture(scope="module")
def frail():
    frame = recurrent(36, seed=1)
    return frame, sampled(both_ways("~ 1 + (1 | subject)"), ms.Panel(frame, exact=True), 100)


def test_thirty_subjects_give_thirty_terms_that_add_up(pair):
    found, terms = ms.compare(pair), pair["true"].loo()
    assert found.index.tolist() == ["true", "plain"]
    assert len(terms) == found.loc["true", "units"] == 30
    assert terms[["elpd", "p_loo"]].sum().tolist() == pytest.approx(
        found.loc["true", ["elpd", "p_loo"]].tolist()
    )
    differences = pair["plain"].loo()["elpd"] - terms["elpd"]
    assert found["elpd_diff"].tolist() == pytest.approx([0, differences.sum()])
    assert found["diff_se"].tolist() == pytest.approx([0, np.sqrt(30) * differences.std(ddof=1)])
    assert differences.sum() < 0


def test_arviz_finds_the_same_in_idata(pair):
    az, found = load_arviz(), ms.compare(pair)
    theirs = az.loo(pair["true"].idata, pointwise=True, reff=1.0)
    assert (theirs.elpd_loo if hasattr(theirs, "elpd_loo") else theirs.elpd) == pytest.approx(
        found["elpd"].iloc[0]
    )
    assert theirs.se == pytest.approx(found["se"].iloc[0], rel=1 / 59)  # ArviZ 0.23 divides by n, not n − 1
    assert float(theirs.pareto_k.max()) == pytest.approx(found["pareto_k"].iloc[0])


def test_stacking_finds_the_share_of_each_source():
    scores = np.array([[0, -np.inf], [-np.inf, 0], [-2, -2]])
    assert stacking_weights(scores, np.array([30.0, 70.0])) == pytest.approx([0.3, 0.7, 0], abs=1e-5)


@pytest.mark.slow
def test_loo_agrees_with_exact_refits_and_weights_are_people():
    counts = {"HH": 45, "HD": 15}
    frame = two_visits(HH=1, HD=1).assign(w=lambda f: np.array([45, 15])[f["subject"]])
    matrix = pd.DataFrame({"from": "H", "to": ["H", "D"], "count": counts.values()})
    model = ms.MultiState(["H -> D"])
    for data, by in [
        (ms.Panel(two_visits(**counts)), None),
        (ms.Panel(frame, weight="w"), None),
        (ms.Counts(matrix), "person"),
    ]:
        posterior = sampled(model, data, 500)
        prior = posterior.prior_summary().iloc[0]
        stays = np.exp(-np.exp(prior["estimate"] + prior["sd"] * GRID))
        evidence = [np.log(MASSES @ (stays**a * (1 - stays) ** b)) for a, b in [(45, 15), (44, 15), (45, 14)]]
        exact = 60 * evidence[0] - 45 * evidence[1] - 15 * evidence[2]
        # The total's Monte Carlo error is about that of the mean of a half chi-squared, twice over.
        error = np.sqrt(2 / posterior.summary()["ess_tail"].item())
        assert abs(posterior.loo(by=by)["elpd"].sum() - exact) < 4 * error


def test_a_cell_of_counts_holds_all_with_the_same_start():
    frame = pd.DataFrame({"from": "H", "to": ["H", "D"] * 3, "count": [80, 20, 70, 30, 50, 40]})
    frame = frame.assign(x=[0, 0, 1, 1, 2, 2], percent=[80, 20, 70, 30, 56, 44])
    fit = ms.MultiState({"H -> D": "~ x"}).fit(ms.Counts(frame))
    stays = np.exp(-np.array([float(fit.rates(covariates={"x": x})) for x in range(3)]))
    assert fit.pointwise().to_numpy() == pytest.approx(
        [80, 70, 50] * np.log(stays) + [20, 30, 40] * np.log1p(-stays)
    )


def test_a_subjects_frailty_is_integrated_out(frail):
    frame, posterior = frail
    transitions, years = transitions_and_years(frame)
    terms = in_order(posterior.pointwise())
    for draw in (0, 77, 199):
        logs = drawn(posterior, "coefficient")[draw] + drawn(posterior, "spread")[draw] * GRID[:, None]
        exact = np.log(MASSES @ np.exp(transitions * logs - years * np.exp(logs)))
        assert terms[draw] == pytest.approx(exact, abs=0.02)
        assert terms[draw].sum() == pytest.approx(exact.sum(), abs=0.2)


@pytest.mark.slow
def test_a_county_is_left_out_with_its_own_effect_and_its_subjects(frail):
    frame = frail[0]
    posterior = sampled(both_ways("~ 1 + (1 | subject) + (1 | county)"), ms.Panel(frame, exact=True), 10)
    transitions, years = transitions_and_years(frame)
    terms, grid = in_order(posterior.pointwise(by="county")), GRID[::16]
    for draw in (0, 19):
        own, county = drawn(posterior, "spread")[draw]
        logs = (drawn(posterior, "coefficient")[draw] + county * grid[:, None] + own * grid)[..., None]
        masses = special.softmax(-(grid**2) / 2)
        subjects = masses @ np.exp(transitions * logs - years * np.exp(logs))
        assert terms[draw] == pytest.approx(
            np.log(masses @ subjects.reshape(-1, 6, 6).prod(axis=1)), abs=0.05
        )


@pytest.mark.slow
def test_a_large_group_and_negative_binomial_cells_are_integrated_accurately():
    shifts = np.repeat([-0.4, -0.1, 0.0, 0.2, 0.5], 8)
    frame = deaths(lambda _: 0.02 * np.exp(shifts), seed=1, ages=[60] * 40, exposure=1e5, county=shifts)
    model = ms.MultiState({DYING: "~ 1 + (1 | county)"})
    posterior = sampled(model, ms.Exposures.from_deaths(frame), 10, family="negative-binomial")
    terms, grid = by_draw(posterior.pointwise(by="county")), np.linspace(-1.5, 1.5, 3001)
    for draw in (0, 19):
        sd, cell = drawn(posterior, "spread")[draw]
        means = 1e5 * np.exp(drawn(posterior, "coefficient")[draw] + grid[:, None])
        cells = stats.nbinom.logpmf(frame["deaths"].to_numpy(), cell**-2, 1 / (1 + cell**2 * means))
        joint = cells.reshape(-1, 5, 8).sum(axis=2) + stats.norm.logpdf(grid, 0, sd)[:, None]
        assert terms[draw] == pytest.approx(special.logsumexp(joint, axis=0) + np.log(0.001), abs=0.01)


@pytest.mark.slow
def test_several_correlated_frailties_are_integrated_together(frail):
    frame = frail[0][frail[0]["subject"] < 12]
    model = ms.MultiState(["A -> B", "B -> A"], formula="~ 1 + (1 | subject)", correlated=True)
    posterior = sampled(model, ms.Panel(frame, exact=True), 4)
    stays = frame.assign(
        years=-frame.groupby("subject")["time"].diff(-1), to=frame["state"].shift(-1)
    ).dropna()
    totals = stays.assign(transitions=stays["to"] != stays["state"]).pivot_table(
        ["transitions", "years"], "subject", "state", "sum", fill_value=0
    )
    transitions, years = (totals[name].to_numpy(float).T for name in ("transitions", "years"))
    grid, (correlation,) = GRID[::16], drawn(posterior, "correlation")[5]
    first, second = (axis.ravel() for axis in np.meshgrid(grid, grid))
    effects = np.c_[first, correlation * first + np.sqrt(1 - correlation**2) * second]
    logs = drawn(posterior, "coefficient")[5] + drawn(posterior, "spread")[5] * effects
    exact = special.softmax(-(first**2 + second**2) / 2) @ np.exp(logs @ transitions - np.exp(logs) @ years)
    assert in_order(posterior.pointwise())[5] == pytest.approx(np.log(exact), abs=0.02)


def test_an_aging_posterior_has_terms_in_its_own_negative_binomial_distribution():
    frame = deaths(lambda age: 1e-4 * np.exp(0.08 * age), seed=1, ages=range(60, 90))
    model = ms.PhaseTypeAging("reduced", states=10)
    with collected_warnings():
        posterior = model.sample(
            ms.Exposures.from_deaths(frame), seed=1, chains=1, draws=6, tune=10, progress=False
        )
    means = -5000 * np.diff(np.log(posterior.survival(range(60, 91)).values))
    factor = posterior.idata.posterior["coefficient"].sel(parameter="dispersion").to_numpy().reshape(-1, 1)
    exact = stats.nbinom.logpmf(frame["deaths"].to_numpy(), means / (factor - 1), 1 / factor)
    assert by_draw(posterior.idata["log_likelihood"]["observed"]) == pytest.approx(exact, abs=1e-6)


def test_a_cell_that_is_too_influential_names_k_fold():
    data = ms.Exposures.from_deaths(
        pd.DataFrame({"deaths": [10, 12, 9, 4000], "exposure": [1e3, 1e3, 1e3, 2e4]})
    )
    posterior = sampled(ms.MultiState([DYING]), data)
    with pytest.warns(ms.FitWarning, match="Pareto k is too high.*K-fold"):
        assert ms.compare({"a": posterior, "b": posterior})["high_k"].min() >= 1


def test_loaded_posteriors_are_compared_without_their_data_and_store_no_terms(frail, pair, thirty, tmp_path):
    frame, posterior = frail
    posterior.idata["log_likelihood"]
    posterior.save(tmp_path / "frail.nc")
    loaded, data = ms.load(tmp_path / "frail.nc"), ms.Panel(frame[::-1], exact=True)
    assert not hasattr(loaded.idata, "log_likelihood")
    with collected_warnings(), pytest.raises(ms.ModelError, match="Pass them as `data`"):
        ms.compare({"a": loaded, "b": posterior}, by="subject")
    for name, fit in pair.items():
        fit.save(tmp_path / f"{name}.nc")
    both = {name: ms.load(tmp_path / f"{name}.nc") for name in pair}
    for fit in both.values():
        fit.converged = True  # as the fixture says of these short runs
    for fits in (both, both | {"true": pair["true"]}):
        pd.testing.assert_frame_equal(ms.compare(fits), ms.compare(pair), atol=1e-6)
    with collected_warnings():
        assert ms.compare({"a": loaded, "b": posterior}, data=data)["elpd_diff"].min() == pytest.approx(
            0, abs=1e-6
        )
    with pytest.raises(ms.ModelError, match="must be the data of the fit"):
        loaded.loo(ms.Panel(frame[frame["subject"] > 0], exact=True))
    with pytest.raises(ms.ModelError, match="values of 'x' differ"):
        pair["true"].loo(ms.Panel(thirty._table.frame.assign(x=lambda f: 1 - f["x"])))


def test_mixed_approximate_and_unconverged_fits(pair, thirty):
    model = pair["plain"].model
    with pytest.raises(ms.ModelError, match="AIC cannot be compared with LOO"):
        ms.compare({**pair, "mle": model.fit(thirty)})
    with collected_warnings():
        rough = model.sample(thirty, seed=1, method="laplace")
        short = model.sample(thirty, seed=1, chains=1, draws=150, tune=100, progress=False)
        poor = model.sample(thirty, seed=1, method="laplace", draws=150)
    table = ms.compare({**pair, "laplace": rough})
    # A subject's term has a variance of about p_loo / subjects, and the terms' errors at most add up.
    error = np.sqrt(30 * table.p_loo["plain"] / pair["plain"].summary().ess_bulk.min())
    assert abs(table.elpd["laplace"] - table.elpd["plain"]) < 3 * error
    with collected_warnings(), pytest.raises(ms.ModelError, match="approximation"):
        ms.compare({**pair, "laplace": poor})
    with collected_warnings() as messages:
        assert not ms.compare({**pair, "short": short}).loc["short", "converged"]
    assert "'short' did not converge" in messages[0]


def test_as_many_folds_as_cells_is_leaving_each_out():
    frame = deaths(lambda age: 0.01 + 0 * age, seed=1, ages=range(60, 66))
    fit = ms.MultiState([DYING]).fit(ms.Exposures.from_deaths(frame))
    exact = stats.poisson.logpmf(frame["deaths"], (frame["deaths"].sum() - frame["deaths"]) / 5)
    row = ms.cross_validate({"constant": fit}).iloc[0]
    assert row[["elpd", "se", "units"]].tolist() == pytest.approx(
        [exact.sum(), np.sqrt(6) * exact.std(ddof=1), 6]
    )


@pytest.mark.slow
def test_k_fold_takes_both_kinds_of_fit_and_any_executor(pair, thirty):
    with collected_warnings(), ThreadPoolExecutor(2) as pool:
        fits = {"plain": pair["plain"], "true": pair["true"].model.fit(thirty)}
        alone, pooled = (ms.cross_validate(fits, folds=3, seed=2, executor=one) for one in (None, pool))
    pd.testing.assert_frame_equal(alone, pooled)
    assert alone.index[0] == "true"
    loo = ms.compare(pair).loc["plain"]
    assert abs(alone.loc["plain", "elpd"] - loo["elpd"]) < loo["se"]


def test_k_fold_divides_the_people_behind_a_weight():
    frame = two_visits(HH=1, HD=1).assign(w=lambda f: np.array([700, 300])[f["subject"]])
    fit = ms.MultiState(["H -> D"]).fit(ms.Panel(frame, weight="w"))
    row = ms.cross_validate({"constant": fit}).iloc[0]
    assert row["units"] == 1000
    assert fit.loglik - 4 < row["elpd"] < fit.loglik


def test_k_fold_by_group_holds_out_whole_groups():
    frame = deaths(lambda age: 0.01 + 0 * age, seed=1, ages=[60] * 6, county=list("aabbcc"))
    fit = ms.MultiState([DYING]).fit(ms.Exposures.from_deaths(frame))
    others = frame["deaths"].sum() - frame.groupby("county")["deaths"].transform("sum")
    row = ms.cross_validate({"constant": fit}, by="county").iloc[0]
    assert row[["elpd", "units"]].tolist() == pytest.approx(
        [stats.poisson.logpmf(frame["deaths"], others / 4).sum(), 3]
    )
    with collected_warnings(), pytest.raises(ms.DataError, match=r"fold 1 holds something.*no level"):
        ms.cross_validate({"fixed": ms.MultiState({DYING: "~ county"}).fit(fit._origin.data)}, by="county")


def test_later_visits_are_scored_given_the_earlier_ones():
    frame = simulate(ILLNESS, 200, seed=2, effects={"H -> S": 1.2})
    early = frame[frame["time"] <= 4]
    rest = pd.concat([early.groupby("subject").tail(1), frame[frame["time"] > 4]])
    before, later, whole = (ms.Panel(part, exact_entry=["D"]) for part in (early, rest, frame))
    fits = {"plain": ms.MultiState(list(ILLNESS)).fit(before)}
    fits["true"] = ms.MultiState(dict.fromkeys(ILLNESS, "~ 1") | {"H -> S": "~ x"}).fit(before)
    found = ms.cross_validate(fits, test=later)
    assert found["elpd"].to_dict() == pytest.approx({name: fit.score(later) for name, fit in fits.items()})
    pd.testing.assert_frame_equal(ms.cross_validate(fits, test=whole), found, atol=1e-5)
    with pytest.raises(ms.ModelError, match="was fitted to"):
        ms.cross_validate(fits, test=before)
    with pytest.warns(ms.FitWarning, match="inflates its score"):
        ms.cross_validate(fits, test=ms.Panel(frame[frame["time"] > 2], exact_entry=["D"]))


def test_later_data_use_a_known_subjects_frailty_and_integrate_a_new_subjects(frail):
    posterior = frail[1]
    known = table((0, 3.0, "A", 0), (0, 3.5, "B", 0), columns=["county"])
    unseen = known.assign(subject=99)
    level, sd = drawn(posterior, "coefficient"), drawn(posterior, "spread")
    own = level + posterior.group_effects().sel(group="0").values
    new = level + sd * GRID
    exact = [np.exp(own - 0.5 * np.exp(own)).mean(), (np.exp(new - 0.5 * np.exp(new)) @ MASSES).mean()]
    for test, density in zip((known, unseen), exact, strict=True):
        found = ms.cross_validate({"frail": posterior}, test=ms.Panel(test, exact=True))
        assert found["elpd"].item() == pytest.approx(np.log(density), abs=0.005)
    with pytest.warns(ms.FitWarning, match="other people"):
        ms.cross_validate({"frail": posterior}, test=ms.Panel(recurrent(3, seed=5), exact=True))
