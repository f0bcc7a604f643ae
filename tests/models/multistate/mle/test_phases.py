from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats
from scipy.linalg import expm

import msestimate as ms
from msestimate.models.multistate.bayes.estimation_setup import prepare
from msestimate.models.multistate.bayes.sampling import density_of
from msestimate.models.multistate.likelihood.likelihood import Likelihood

from cohorts import table
from twins import generator

TRANSITIONS = ["H -> S", "H -> D", "S -> H", "S -> D"]
MODEL = ms.MultiState(TRANSITIONS, phases={"S": 2})
# Exits fall with duration, in the order of the model's coefficients.
TRUTH = {
    "H -> S1": 0.1,
    "H -> D": 0.03,
    "S1 -> H": 1.5,
    "S2 -> H": 0.05,
    "S1 -> D": 0.6,
    "S2 -> D": 0.15,
    "S1 -> S2": 1.2,
}
PHASES = ["H", "S1", "S2", "D"]
COVER = ms.Contract(annuity={"S": 1000}, premium_states=["H"], force=0.03)


def claims(n, seed, rates=TRUTH, years=4.0, effect=0.0):
    """Every visible move, of people who start in H or at the start of a claim. x multiplies deaths in S."""
    rng, rows = np.random.default_rng(seed), []
    for subject in range(n):
        now, phase, x = 0.0, PHASES[subject % 2], subject // 2 % 2
        rows.append((subject, now, phase[0], x))
        while phase != "D":
            exits = {
                move.split(" -> ")[1]: rate * np.exp(effect * x * (move[0] == "S" and move[-1] == "D"))
                for move, rate in rates.items()
                if move.startswith(phase)
            }
            waits = rng.exponential(1 / np.array(list(exits.values())))
            now, before, phase = now + waits.min(), phase, list(exits)[waits.argmin()]
            if now >= years:
                rows.append((subject, years, before[0], x))
                break
            if phase[0] != before[0]:
                rows.append((subject, now, phase[0], x))
    return table(*rows, columns=["x"])


def true_figures():
    """The expected stay in S, and the premium from H."""
    live = generator(PHASES, TRUTH)[:3, :3]
    years = np.linalg.inv(0.03 * np.eye(3) - live)[0]
    return np.linalg.inv(-live[1:, 1:])[0].sum(), 1000 * years[1:].sum() / years[0]


def figures(fit):
    return fit.life(state="H").sojourn("S"), fit.life(state="H").premium(COVER)


@pytest.fixture(scope="module")
def panel():
    return ms.Panel(claims(4000, seed=1), exact=True)


@pytest.fixture(scope="module")
def fit(panel):
    return MODEL.fit(panel)


def test_phases_recover_the_stay_and_the_premium_which_the_markov_model_misses(panel, fit):
    markov = ms.MultiState(TRANSITIONS).fit(panel)
    for truth, phased, plain in zip(true_figures(), figures(fit), figures(markov), strict=True):
        assert abs(float(phased) - truth) < 3 * phased.summary().sd.item()
        assert float(plain) < 0.85 * truth  # short follow-up sees mostly the quick exits
        assert truth - float(plain) > 8 * plain.summary().sd.item()
    assert (np.abs(fit.summary().estimate - np.log(list(TRUTH.values()))) < 3.5 * fit.summary().sd).all()
    assert any("2,000 subjects first seen in 'S'" in note for note in fit.notes)


@pytest.mark.parametrize("scale", [1.0, 60.0])
@pytest.mark.parametrize("options", [{"exact": True}, {}, {"exact_entry": ["D", "S"]}])
def test_the_likelihood_and_its_gradient_match_a_plain_forward_pass(options, scale):
    frame = claims(30, seed=2)
    if "exact_entry" in options:  # a row that repeats S would count as a new entry
        frame = frame[(frame.time < 4) | (frame.state != "S")]
    masks = {"H": [1, 0, 0, 0], "S": [0, 1, 1, 0], "D": [0, 0, 0, 1]}
    crossing = np.array([[a[0] != b[0] for b in PHASES] for a in PHASES])

    def plain(logs):
        q, total = generator(PHASES, dict(zip(TRUTH, np.exp(logs), strict=True))), 0.0
        for _, own in frame.groupby("subject"):
            rows = list(own.itertuples())
            vector = np.eye(4)["HS".index(rows[0].state)]
            for earlier, later in pairwise(rows):
                vector = vector @ expm(
                    (q * ~crossing if "exact" in options else q) * (later.time - earlier.time)
                )
                jumped = (
                    later.state != earlier.state
                    if "exact" in options
                    else later.state in options.get("exact_entry", ())
                )
                vector = (vector @ (q * crossing) if jumped else vector) * masks[later.state]
            total += np.log(vector.sum())
        return total

    point = np.log(list(TRUTH.values())) + np.log(scale) * (np.arange(7) == 6)
    value, gradient = Likelihood.of(MODEL._structure, ms.Panel(frame, **options)).value_and_gradient(point)
    assert value == pytest.approx(plain(point), abs=1e-9)
    assert gradient == pytest.approx(
        [(plain(point + s) - plain(point - s)) / 2e-5 for s in 1e-5 * np.eye(7)], abs=1e-6
    )


def test_a_life_at_a_duration_starts_in_the_phases_of_those_who_stayed(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded, rates = ms.load(tmp_path / "fit.nc"), dict(zip(TRUTH, fit.rates().point, strict=True))
    q = generator(PHASES, rates)
    shares = expm(0.75 * q[1:3, 1:3])[0]
    shares /= shares.sum()
    years = loaded.life(state="S", duration=0.75).expectancy()
    expected = shares @ np.linalg.inv(-q[:3, :3])[1:]
    assert years.coords["state"] == ["H", "S", "total"]
    assert years.point == pytest.approx([expected[0], expected[1:].sum(), expected.sum()], rel=1e-6)
    assert "began 0.75 years ago" in " ".join(years.notes)
    hazards = loaded.rates(duration=[0, 0.75])["S -> D"].point
    assert hazards == pytest.approx(
        [rates["S1 -> D"], shares @ [rates["S1 -> D"], rates["S2 -> D"]]], rel=1e-6
    )


def test_the_phases_at_a_duration_follow_the_ages_that_it_spanned():
    frame = claims(60, seed=3).assign(age=lambda f: 60 + f.subject % 20 + f.time)
    model = ms.MultiState({**dict.fromkeys(TRANSITIONS, "~ 1"), "S -> D": "~ age"}, phases={"S": 2})
    prior = model.sample_prior(ms.Panel(frame, exact=True), seed=1, draws=4)

    def rates(age):
        return dict(zip(TRUTH, prior.rates(age=age).values[0], strict=True))

    flow = integrate.solve_ivp(
        lambda age, p: p @ generator(PHASES, rates(age))[1:3, 1:3], (68, 70), [1, 0], rtol=1e-9, atol=1e-14
    )
    expected = flow.y[:, -1] @ [rates(70)["S1 -> D"], rates(70)["S2 -> D"]] / flow.y[:, -1].sum()
    assert prior.rates(age=70, duration=2)["S -> D"].values[0] == pytest.approx(expected, rel=1e-5)


def test_twin_phases_fit_alike_and_only_those_in_order_are_reported():
    rising = TRUTH | {"S1 -> H": 0.1, "S1 -> D": 0.1, "S1 -> S2": 0.5, "S2 -> H": 1.5, "S2 -> D": 1.0}
    data = ms.Panel(claims(3000, seed=4, rates=rising), exact=True)
    likelihood, priors, _ = prepare(MODEL, data, "poisson")
    (ordering,), truth = priors.orderings, np.log(list(rising.values()))
    twin = ordering.twin(truth)
    assert (ordering.holds(truth), ordering.holds(twin)) == (False, True)
    assert likelihood.value(twin) == pytest.approx(likelihood.value(truth), abs=1e-8)
    table = MODEL.fit(data).summary()
    assert (np.abs(table.estimate - twin) < 3.5 * table.sd).all()


def test_the_samplers_density_is_the_prior_cut_off_at_the_order():
    model = ms.MultiState(TRANSITIONS, formula="~ x", phases={"S": 3})
    data = ms.Panel(claims(40, seed=5), exact=True)
    likelihood, priors, _ = prepare(model, data, "poisson")
    density, normal = density_of(likelihood, priors, data), priors.normal
    steps = 1e-6 * np.eye(len(density.mode))

    def plain(point):
        coefficients = density.parameters(point)
        assert priors.orderings[0].holds(coefficients)
        jacobian = [(density.parameters(point + s) - density.parameters(point - s)) / 2e-6 for s in steps]
        prior = stats.norm.logpdf(np.linalg.solve(normal.scale, coefficients - normal.centre)).sum()
        return likelihood.value(coefficients) + prior + np.linalg.slogdet(jacobian)[1]

    points = density.mode + np.random.default_rng(5).standard_normal((4, len(steps)))
    gaps = [density(point)[0] - plain(point) for point in points]
    assert gaps == pytest.approx([gaps[0]] * 4, abs=1e-5)
    differences = [(density(points[0] + s)[0] - density(points[0] - s)[0]) / 2e-6 for s in steps]
    assert density(points[0])[1] == pytest.approx(differences, abs=1e-5)


@pytest.mark.slow
def test_a_posterior_with_phases_and_a_covariate_converges_on_the_truth():
    model = ms.MultiState({**dict.fromkeys(TRANSITIONS, "~ 1"), "S -> D": "~ x"}, phases={"S": 2})
    posterior = model.sample(ms.Panel(claims(600, seed=6, effect=0.5), exact=True), seed=1, progress=False)
    effect = posterior.summary().loc["S -> D: x"]
    stay = posterior.life(state="S", covariates={"x": 0}).sojourn("S")
    assert posterior.converged
    assert abs(effect.estimate - 0.5) < 3 * effect.sd
    assert abs(float(stay) - true_figures()[0]) < 3 * stay.summary().sd.item()


def test_the_first_phase_of_claims_already_running_can_be_estimated():
    frame = claims(8000, seed=7, years=5)
    at_one = frame[frame.time <= 0.5].groupby("subject").tail(1).query("state != 'D'").assign(time=0.5)
    late = pd.concat([at_one, frame[(frame.time > 0.5) & frame.subject.isin(at_one.subject)]])
    estimated = ms.MultiState(TRANSITIONS, phases={"S": 2}, first_phase="estimated").fit(
        ms.Panel(late, exact=True)
    )
    probabilities = np.array([0.5, 0.5, 0, 0]) @ expm(0.5 * generator(PHASES, TRUTH))
    truths = np.log([*TRUTH.values(), probabilities[2] / probabilities[1]])
    assert estimated.summary().index[-1] == "first phase S [2] against S [1]: log odds"
    assert (np.abs(estimated.summary().estimate - truths) < 3.5 * estimated.summary().sd).all()


def test_exposures_join_a_phased_model_only_where_there_are_no_phases(panel, fit):
    def deaths(origin):
        return ms.Exposures(pd.DataFrame({"from": [origin], "to": ["D"], "events": [3e4], "exposure": [1e6]}))

    assert float(MODEL.fit([panel, deaths("H")]).rates()["H -> D"]) == pytest.approx(0.03, rel=2e-3)
    with pytest.raises(ms.ModelError, match="how long a stay has lasted"):
        MODEL.fit([panel, deaths("S")])
    with pytest.raises(ms.ModelError, match="from 0 to the age"):
        fit.life(state="S", duration=-1)
    with pytest.raises(ms.ModelError, match="no `phases`"):
        ms.known({"S -> D": 0.1}).life(state="S", duration=1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"phases": {"D": 2}}, "states that can be left"),
        ({"phases": {"S": 9}}, "from 1 to 5 phases"),
        ({"phases": {"S": 2}, "formula": "~ 0 + x"}, "needs an intercept"),
        ({"phases": {"S": 2}, "shared_rates": ["H -> D", "S -> D"]}, "a level for each phase"),
        ({"phases": {"S": 2}, "first_phase": "steady"}, "'entry', 'estimated'"),
    ],
)
def test_faulty_phases_are_explained(options, message):
    with pytest.raises(ms.ModelError, match=message):
        ms.MultiState(TRANSITIONS, **options)
