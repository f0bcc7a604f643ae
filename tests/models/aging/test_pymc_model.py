"""An aging model as a PyMC model: its density, PyMC's tools on it, and fits from a user's own trace."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import msestimate as ms
from msestimate.core.errors import collected_warnings
from msestimate.inference.bayes.arviz_versions import container, load_arviz

import aging_twins as twins

az = load_arviz()

import pymc as pm  # noqa: E402
import pytensor  # noqa: E402
import pytensor.tensor as pt  # noqa: E402
from pymc.model.transform.conditioning import remove_value_transforms  # noqa: E402

INTERPRETED = pytensor.compile.mode.Mode("py", "fast_compile")
STATES = 10
MODEL = ms.PhaseTypeAging("reduced", states=STATES)
FRAME = twins.regions(STATES).query("60 <= age < 90")
NORTH = FRAME.query("region == 'north'")
RANGES = {"lifespan": (75, 150), "death_at_80": (0.01, 0.4), "rise": (1, 6)}


def cells(frame):
    return ms.Exposures.from_deaths(frame, age="age")


def log_normal(name, lower, upper):
    return pm.LogNormal(name, np.log(lower * upper) / 2, np.log(upper / lower) / 2 / stats.norm.ppf(0.975))


def plain_model(frame):
    """The reduced model with a Gamma prior on the aging rate, and `death_at_80` by region, in plain PyMC."""
    with pm.Model() as model:
        lifespan = STATES / pm.Gamma("aging_rate", mu=0.1, sigma=0.02)
        centre = log_normal("centre(death_at_80)", *RANGES["death_at_80"])
        effects = pm.Normal("effect(death_at_80)", 0, pm.HalfNormal("sd(death_at_80)", 0.2), shape=3)
        rise = log_normal("rise", 2, 4)
        bend = pm.Normal("bend", -0.5, 3.5 / stats.norm.ppf(0.975))
        excess = log_normal("excess_dispersion", 0.03, 30)
        for number, (region, rows) in enumerate(frame.groupby("region")):
            own = twins.reduced_parameters(lifespan, centre * pt.exp(effects[number]), rise, bend, pt)
            share, pace = np.linspace(0, 1, STATES), STATES / lifespan
            powers = (1 - share) * own["first_death"] ** own["shape"] + share * own["last_death"] ** own[
                "shape"
            ]
            generator = pace * np.eye(STATES, k=1) - pt.diag(pace + powers ** (1 / own["shape"]))
            alive = pt.stack([pt.linalg.expm(generator * float(age))[0].sum() for age in range(60, 66)])
            mean = rows.exposure.to_numpy() * pt.log(alive[:-1] / alive[1:])
            pm.NegativeBinomial(region, mu=mean, alpha=mean / excess, observed=rows.deaths.to_numpy())
            over = pt.maximum(pt.log((own["last_death"] + pace) / (pace + 2)), 0)
            pm.Potential(f"ceiling of {region}", -((over / 0.5) ** 2) / 2)
    return model


@pytensor.config.change_flags(cast_policy="numpy+floatX")  # PyMC 5 would keep some constants in float32
def test_the_log_density_and_its_gradient_are_those_of_plain_pymc():
    frame = FRAME.query("age < 65")
    priors = {
        "aging_rate": pm.Gamma.dist(mu=0.1, sigma=0.02),
        "sd(death_at_80)": {"distribution": "HalfNormal", "sigma": 0.2},
        "rise": [2, 4],
    }
    model = ms.PhaseTypeAging(
        "reduced", states=STATES, formula={"death_at_80": "~ (1 | region)"}, priors=priors
    )
    built = model.to_pymc(cells(frame))
    assert built.coords["region"] == ("east", "north", "south")
    ours, plain = remove_value_transforms(built), remove_value_transforms(plain_model(frame))
    density, twin = (each.compile_logp(mode=INTERPRETED) for each in (ours, plain))
    point = {"aging_rate": 0.09, "centre(death_at_80)": 0.1, "sd(death_at_80)": 0.15, "rise": 2.5}
    point |= {"effect(death_at_80)": np.array([0.1, -0.2, 0.05]), "excess_dispersion": 2.0}
    gradient = ours.compile_dlogp([ours["rise"], ours["aging_rate"]], mode=INTERPRETED)
    for bend in (1.0, -3.0):  # the second presses on the ceiling
        point["bend"] = bend
        assert density(point) == pytest.approx(twin(point), rel=1e-8)
        steps = [
            [twin(point | {name: point[name] + h}) for h in (-1e-6, 1e-6)] for name in ("rise", "aging_rate")
        ]
        assert gradient(point) == pytest.approx(np.diff(steps)[:, 0] / 2e-6, rel=1e-5)


def lives(kind):
    """People who enter at 50 or so, and are followed for 30 years."""
    rng = np.random.default_rng(1)
    ages = twins.lifetimes(twins.reduced_rates(STATES, **twins.ADULTS), 600, rng)
    frame = pd.DataFrame({"entry": rng.uniform(45, 55, len(ages)), "death": ages}).query("death > entry")
    frame = frame.assign(exit=np.minimum(frame.death, frame.entry + 30), died=frame.death < frame.entry + 30)
    if kind == "lifetimes":
        return ms.Lifetimes(frame, entry_age="entry", exit_age="exit", died="died")
    visits = [frame.assign(time=years, age=frame.entry + years) for years in (0, 10, 20, 30)]
    rows = pd.concat(visits).query("age < death + 10").rename_axis("subject").reset_index()
    rows["state"] = np.where(rows.age < rows.death, "alive", "dead")
    return ms.Panel(rows.sort_values(["subject", "time"]), age="age")


def life_table():
    with collected_warnings():  # of its closing rule, which is no data
        return ms.life_table(
            pd.DataFrame({"age": NORTH.age, "qx": -np.expm1(-NORTH.deaths / NORTH.exposure)})
        )


@pytest.mark.parametrize(
    ("kind", "data", "size"),
    [
        (
            "lin-liu",
            lambda: cells(twins.expected_cells(twins.reduced_rates(30, **twins.ADULTS), 5000, 0)),
            None,
        ),
        ("reduced", lambda: lives("lifetimes"), None),
        ("reduced", lambda: [lives("panel"), cells(NORTH)], None),
        ("reduced", life_table, 10_000),
    ],
)
@pytest.mark.filterwarnings("ignore:`find_MAP` will:FutureWarning")  # PyMC 5 lacks the options that it offers
def test_every_kind_of_data_has_the_likelihood_of_score_and_replicates_like_itself(kind, data, size):
    model, data = ms.PhaseTypeAging(kind, states=STATES), data()
    built = model.to_pymc(data, family="poisson", size=size)
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        mode = pm.find_MAP(model=built, progressbar=False)
    free = {variable.name: np.full((1, 4), mode[variable.name]) for variable in built.free_RVs}
    with collected_warnings():  # a constant has not converged
        fit = model.from_idata(trace_of(free), data, family="poisson", size=size)
    values = fit.summary().estimate
    known = ms.PhaseTypeAging(kind, states=STATES).given(values.to_dict())
    assert mode["loglik"] == pytest.approx(known.score(data, size=size), rel=1e-7)
    for name in model.parameters:
        assert name.startswith("window") or mode[name] == pytest.approx(values[name], rel=1e-9)

    observed = pm.do(built, {name: draws[0, 0] for name, draws in free.items()})["observed"]
    replicates, seen = pm.draw(observed, 40, random_seed=1, mode=INTERPRETED), built["observed"]
    totals = replicates.sum(axis=1)
    assert abs(totals.mean() - built.rvs_to_values[seen].data.sum()) < 3 * totals.std() < 0.2 * totals.mean()


def trace_of(variables):
    return container(
        {"posterior": xr.Dataset({name: (("chain", "draw"), own) for name, own in variables.items()})}
    )


@pytest.fixture(scope="module")
def sampled():
    """The model with a variable of the user's own, and PyMC's trace of it."""
    with MODEL.to_pymc(cells(NORTH)) as model:
        pm.Deterministic("years_a_state", model["lifespan"] / STATES)
        options = {"progressbar": False, "compute_convergence_checks": False}
        return model, pm.sample(200, tune=300, chains=2, cores=1, random_seed=1, target_accept=0.9, **options)


@pytest.fixture(scope="module")
def foreign(sampled):
    with pytest.warns(ms.FitWarning, match="has not converged"):
        return MODEL.from_idata(sampled[1], cells(NORTH))


@pytest.mark.slow
def test_pymc_agrees_with_sample(foreign):
    with pytest.warns(ms.FitWarning, match="has not converged"):
        own = MODEL.sample(cells(NORTH), seed=1, draws=150, tune=200, chains=2, progress=False)
    years = [each.expectancy(60).values for each in (own, foreign)]
    errors = [each.std() / np.sqrt(az.ess(each.reshape(2, -1))) for each in years]
    assert abs(years[0].mean() - years[1].mean()) < 4 * np.hypot(*errors)
    ours, theirs = own.summary(), foreign.summary()
    error = 1.25 * np.sqrt(ours.sd**2 / ours.ess_bulk + theirs.sd**2 / theirs.ess_bulk)  # of a median
    assert ((ours.estimate - theirs.estimate).abs() < 4 * error).all()
    assert foreign.deviance == pytest.approx(own.deviance)


@pytest.mark.slow
def test_a_fit_from_a_trace_is_saved_valued_checked_and_compared(foreign, tmp_path):
    foreign.save(tmp_path / "fit.nc")
    loaded, cover = ms.load(tmp_path / "fit.nc"), ms.Contract(annuity={"alive": 1}, force=0)
    value = loaded.life(age=60).present_value(cover)
    np.testing.assert_allclose(value.values, foreign.expectancy(60).values, rtol=1e-5)
    assert "years_a_state" in loaded.idata["posterior"]
    assert loaded.check(cells(NORTH), seed=1).ok
    with collected_warnings():  # so few draws give rough weights
        table = ms.compare({"loaded": loaded, "held": foreign})
    assert table.loc["loaded", "elpd"] == pytest.approx(table.loc["held", "elpd"])


@pytest.mark.slow
def test_the_tools_of_pymc_and_arviz_take_the_model(sampled, foreign):
    model, trace = sampled
    options = {"model": model, "compile_kwargs": {"mode": INTERPRETED}}
    some = trace.isel(draw=slice(20))
    terms = pm.compute_log_likelihood(some, extend_inferencedata=False, progressbar=False, **options)
    own = foreign.pointwise().isel(draw=slice(20))
    np.testing.assert_allclose(terms["observed"], own, rtol=1e-8)
    assert list(terms["unit"].values) == list(own["unit"].values)
    with pytest.warns(UserWarning, match="Potentials"):  # the ceiling
        prior = pm.sample_prior_predictive(20, random_seed=1, **options)
    assert np.isfinite(prior["prior_predictive"]["observed"]).all()
    with pytest.warns(UserWarning, match="Potentials"):
        predicted = pm.sample_posterior_predictive(foreign.idata, random_seed=1, progressbar=False, **options)
    deaths = predicted["posterior_predictive"]["observed"].stack(sample=("chain", "draw"))
    scores = (NORTH.deaths.to_numpy() - deaths.mean("sample")) / deaths.std("sample")
    assert 0.6 < float(scores.std()) < 1.3


@pytest.mark.parametrize(
    ("model", "frame", "options", "message"),
    [
        (ms.PhaseTypeAging("lin-liu", states=STATES), NORTH, {}, "no 'background'"),
        (ms.PhaseTypeAging("reduced", states=STATES + 1), NORTH, {}, "'loglik' does not follow"),
        (MODEL, NORTH.assign(exposure=NORTH.exposure * 1.01), {}, "'loglik' does not follow"),
        (MODEL, NORTH, {"family": "poisson"}, "'loglik' does not follow"),
        (MODEL, FRAME.query("region == 'east'"), {}, "differs from these data"),
    ],
)
@pytest.mark.slow
def test_the_trace_of_another_model_or_of_other_data_is_refused(sampled, model, frame, options, message):
    with pytest.raises(ms.ModelError, match=message):
        model.from_idata(sampled[1], cells(frame), **options)


@pytest.mark.slow
def test_the_mode_stays_within_a_bounded_prior_which_is_saved(sampled, tmp_path):
    """The bound cuts off the model's mode, so the draws above it are those of the bounded posterior."""
    draws = sampled[1]["posterior"]
    least = float(draws["lifespan"].quantile(0.9))
    kept = draws["lifespan"].to_numpy() > least
    trace = trace_of({each.name: draws[each.name].to_numpy()[kept][None] for each in sampled[0].free_RVs})
    model = ms.PhaseTypeAging("reduced", states=STATES, priors={"lifespan": pm.Uniform.dist(least, 400)})
    with collected_warnings():
        model.from_idata(trace, cells(NORTH)).save(tmp_path / "fit.nc")
    loaded = ms.load(tmp_path / "fit.nc")
    assert least < loaded._best[0, 0] < 400
    assert f"prior of lifespan: Uniform(lower={least:g}, upper=400)" in repr(loaded.model)
