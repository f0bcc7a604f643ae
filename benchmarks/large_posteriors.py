"""Posteriors at a tenth of their size and in full: many groups by NUTS, and a panel by Laplace."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from harness import finish, in_child, scale_row
from scipy.linalg import expm

import msestimate as ms
from msestimate.models.multistate.bayes.posterior import Posterior

Verdict = tuple[bool, float, float]  # whether it converged, and one estimate with its sd
Work = Callable[[], Verdict]

GROUPS, AGES, SPREAD, SLOPE = 2000, (60, 70, 80), 0.3, 0.09
INTERVALS, VISITS, EFFECT = 200_000, 5, 0.5
RATES = {"well -> ill": 0.15, "well -> dead": 0.02, "ill -> well": 0.2, "ill -> dead": 0.1}


def districts(groups: int) -> pd.DataFrame:
    """About 50 deaths in each."""
    rng = np.random.default_rng(1)
    frame = pd.DataFrame({"district": np.repeat(np.arange(groups), len(AGES)), "age": np.tile(AGES, groups)})
    effects = rng.normal(0, SPREAD, groups)[frame.district]
    deaths = rng.poisson(600 * 0.02 * np.exp(SLOPE * (frame.age - 70) + effects))
    return frame.assign(deaths=deaths, exposure=600.0)


def hierarchy(groups: int) -> Work:
    model = ms.MultiState({"alive -> dead": "~ age + (1 | district)"}, cell_rates="midpoint")  # as simulated
    frame = districts(groups)

    def sample(frame: pd.DataFrame) -> Verdict:
        posterior = model.sample(ms.Exposures.from_deaths(frame, age="age", width=10), seed=1, progress=False)
        return judged(posterior, "alive -> dead: sd(Intercept | district)")

    sample(districts(5))  # loads PyMC and the kernels
    return lambda: sample(frame)


def visits(subjects: int) -> pd.DataFrame:
    """Yearly visits, with a covariate of 200 values on the rate of falling ill."""
    rng, values = np.random.default_rng(1), np.linspace(-1, 1, 200)
    generators = np.zeros((len(values), 3, 3))
    generators[:, [0, 0, 1, 1], [1, 2, 0, 2]] = list(RATES.values())
    generators[:, 0, 1] *= np.exp(EFFECT * values)
    ladders = expm(generators - generators.sum(axis=2, keepdims=True) * np.eye(3)).cumsum(axis=2)
    kind, states = rng.integers(len(values), size=subjects), np.zeros((VISITS + 1, subjects), dtype=int)
    for visit in range(VISITS):
        states[visit + 1] = (rng.random((subjects, 1)) > ladders[kind, states[visit], :2]).sum(axis=1)
    time, subject = np.nonzero(np.vstack([states[:1], states[:-1]]) != 2)
    state = np.array(["well", "ill", "dead"])[states[time, subject]]
    # Ages that differ keep intervals from being merged, as in real data.
    columns = {"x": values[kind[subject]], "entry": rng.uniform(50, 80, subjects)[subject]}
    return pd.DataFrame({"subject": subject, "time": time, "state": state, **columns})


def approximate(intervals: int) -> Work:
    model = ms.MultiState(list(RATES), formula="~ x + entry")
    frame = visits(int(intervals / 4.65))  # a subject has that many intervals on average

    def sample(frame: pd.DataFrame) -> Verdict:
        posterior = model.sample(ms.Panel(frame), method="laplace", seed=1, progress=False)
        return judged(posterior, "well -> ill: x")

    sample(visits(2000))
    return lambda: sample(frame)


def judged(posterior: Posterior, parameter: str) -> Verdict:
    found = posterior.summary().loc[parameter]
    return posterior.converged, found.estimate, found.sd


def measure(work: str, prepare: Callable[[int], Work], size: int, name: str, truth: float) -> bool:
    tenth, full = in_child(prepare, size // 10), in_child(prepare, size)
    converged, estimate, sd = full.answer
    how = (
        f"{'converged' if converged else 'not converged'}; {name} {estimate:.3f} (sd {sd:.3f}), truly {truth}"
    )
    return scale_row(
        work, tenth, full, seconds=None, right=converged and abs(estimate - truth) < 4 * sd, how=how
    )


if __name__ == "__main__":
    finish(
        [
            measure(
                f"A hierarchical model with {GROUPS:,} groups, by NUTS", hierarchy, GROUPS, "spread", SPREAD
            ),
            measure(
                f"Laplace's posterior of {INTERVALS:,} intervals", approximate, INTERVALS, "effect", EFFECT
            ),
        ]
    )
