"""Phase-type distributions against closed forms and against mpmath's exponential at 120 digits."""

import math

import mpmath
import numpy as np
import pytest
from scipy import stats

import msestimate as ms

from valuation_twins import life_of

CYCLE = [0.5, 0.3, 0.2], [[-3.0, 2.5, 0.0], [0.0, -3.0, 3.0], [2.75, 0.0, -3.0]]
STIFF = (
    [1.0, 0.0, 0.0],
    [[-(2.0**40) - 0.125, 2.0**40, 0], [2.0**41, -(2.0**41) - 0.5, 0.5], [0, 0, -(2.0**-10)]],
)
DEFECTIVE = [0.5, 0.25, 0.0], [[-2.0, 1.0, 0.5], [0.0, -1.0, 1.0], [0.0, 4.0, -4.0]]
LATE = [1.0, 1e-200], [[-5.0, 0.0], [0.0, -0.01]]


def erlang(n, rate):
    return ms.PhaseType(np.eye(n)[0], rate * (np.eye(n, k=1) - np.eye(n)))


def exact_logs(initial, generator, time):
    with mpmath.workdps(120):
        matrix, ones = mpmath.matrix(generator), mpmath.ones(len(initial), 1)
        probabilities = mpmath.matrix([initial]) * mpmath.expm(matrix * time)
        alive, dying = (probabilities * ones)[0], -(probabilities * (matrix * ones))[0]
        return [float(mpmath.log(value)) for value in (alive, 1 - alive, dying / alive)]


@pytest.mark.parametrize(
    "given", [CYCLE, STIFF, DEFECTIVE, LATE], ids=["cycle", "stiff", "defective", "late"]
)
def test_curves_match_mpmath_from_the_first_instant_to_the_far_tail(given):
    times, lifetime = [1e-9, 0.3, 7.0, 90.0, 900.0, 1e7], ms.PhaseType(*given)
    survival, cdf, hazard = np.transpose([exact_logs(*given, time) for time in times])
    assert lifetime.survival(times, log=True).point == pytest.approx(survival, rel=1e-11, abs=1e-100)
    assert lifetime.cdf(times).point == pytest.approx(np.exp(cdf), rel=1e-11, abs=0)
    assert lifetime.hazard(times).point == pytest.approx(np.exp(hazard), rel=1e-10, abs=1e-290)


@pytest.mark.parametrize("time", [2.0, 80.0, 5_000.0, 1e6])
def test_a_long_erlang_keeps_both_tails(time):
    lifetime = erlang(200, 2.5)
    with mpmath.workdps(40):
        survival = mpmath.gammainc(200, 2.5 * time, regularized=True)
        density = mpmath.mpf(2.5 * time) ** 199 * 2.5 * mpmath.exp(-2.5 * time) / mpmath.factorial(199)
        assert float(lifetime.hazard(time)) == pytest.approx(float(density / survival), rel=1e-9, abs=0)
        assert float(lifetime.density(time, log=True)) == pytest.approx(float(mpmath.log(density)), rel=1e-12)


def test_moments_and_quantiles_of_an_erlang():
    lifetime, truth, levels = (
        erlang(30, 0.4),
        stats.gamma(30, scale=2.5),
        [1e-30, 1e-6, 0.5, 0.995, 1 - 1e-12],
    )
    assert lifetime.quantile(levels).point == pytest.approx(truth.ppf(levels), rel=1e-9)
    found = [float(figure) for figure in (lifetime.mean(), lifetime.std(), lifetime.moment(4))]
    assert found == pytest.approx([truth.mean(), truth.std(), truth.moment(4)], rel=1e-11)
    assert repr(lifetime) == "PhaseType with 30 phases and mean 75 years (known rates)"


@pytest.mark.parametrize("given", [CYCLE, STIFF])
def test_quantiles_invert_the_cdf(given):
    lifetime, levels = ms.PhaseType(*given), [1e-14, 0.01, 0.2, 0.7, 0.999999]
    assert lifetime.cdf(lifetime.quantile(levels).point).point == pytest.approx(levels, rel=1e-9, abs=0)


def test_a_defective_distribution_has_an_atom_at_zero_and_one_at_infinity():
    lifetime = ms.PhaseType(*DEFECTIVE)  # a quarter at once, an eighth at the rate 2, and the rest never
    assert lifetime.quantile([0.25, 0.3125]).point == pytest.approx([0, math.log(2) / 2])
    with pytest.raises(ms.ModelError, match=r"as few as 0\.375 are ever absorbed"):
        lifetime.quantile(0.4)
    with pytest.raises(ms.ModelError, match="never absorbed"):
        lifetime.mean()
    times = lifetime.sample(20_000, seed=1)
    assert [np.mean(times == 0), np.mean(np.isinf(times))] == pytest.approx([0.25, 0.625], abs=4 * 0.0035)
    assert stats.kstest(times[(times > 0) & np.isfinite(times)], stats.expon(scale=0.5).cdf).pvalue > 1e-3


def test_a_mixed_life_has_a_lifetime_in_each_draw():
    onset, death = np.array([0.1, 0.2, 0.4]), np.array([0.5, 0.7, 3.0])
    life = life_of({"well -> sick": onset, "sick -> dead": death, "sick -> lapsed": 0.0})
    mix = ms.Lives({"a": life, "b": life.scenario(2.0)}).average([3, 1])

    def survival(t):
        return (death * np.exp(-onset * t) - onset * np.exp(-death * t)) / (death - onset)

    lifetime = mix.lifetime()
    assert lifetime.survival(4.0).values == pytest.approx(0.75 * survival(4) + 0.25 * survival(8), rel=1e-12)
    assert lifetime.mean().values == pytest.approx(0.875 * (1 / onset + 1 / death), rel=1e-12)
    median = lifetime.quantile(0.5).values
    assert 0.75 * survival(median) + 0.25 * survival(2 * median) == pytest.approx([0.5] * 3, rel=1e-9)
    times = lifetime.sample(20_000, seed=2)
    assert abs(times.mean() - lifetime.mean().values.mean()) < 4 * times.std() / math.sqrt(len(times))
    assert lifetime.plot(curve="hazard").get_ylabel() == "Hazard a year, with a 95% band"


def test_rates_that_change_are_refused():
    life = ms.known({"a -> b": 0.1}).life(state="a", age=50)
    for changing in (life.scenario(2, ages=(60, None)), life_of({"a -> b": lambda t: 0.1 + t})):
        with pytest.raises(ms.ModelError, match=r"change with a clock\. Use life\.survival"):
            changing.lifetime()
    assert float(life.scenario(2, ages=(40, None)).lifetime().mean()) == pytest.approx(5)


@pytest.mark.parametrize(
    ("initial", "generator", "message"),
    [
        ([1, 0], [[-1]], "must be 2 by 2"),
        ([0.7, 0.7], [[-1, 0], [0, -1]], "the total 1.4"),
        ([1, 0], [[-1, -1], [0, -1]], r"generator\[0\]\[1\] is -1"),
        ([1, 0], [[-1, 0], [2, -1]], r"generator\[1\] adds up to 1"),
        ([1, 0, 0], [[-0.3, 0.1, 0.2], [0, -1, 1], [0, 0, 0]], "leave out the row"),
        ([1], [[math.nan]], "square table of rates"),
        ([1, 0], [[-1, 0], [-1]], "square table of rates"),
        ("1", [[-1]], "list of probabilities"),
    ],
)
def test_a_bad_representation_is_explained(initial, generator, message):
    with pytest.raises(ms.ModelError, match=message):
        ms.PhaseType(initial, generator)
