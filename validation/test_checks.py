"""How often the checks raise a false alarm, over repeats of true models. Run with -s to see the rates.

Each repeat simulates data with code that shares nothing with the package, fits them and runs `check`.
"""

from collections import Counter

import pytest
from scipy.stats import binom

import msestimate as ms
from msestimate.core.errors import collected_warnings

import misfits
from misfits import RATES

CONSTANT = ms.MultiState(list(RATES))
BY_AGE = ms.MultiState(dict.fromkeys(RATES, "~ 1") | {"H -> D": "~ age", "S -> D": "~ age"})
GOMPERTZ = ms.MultiState({"alive -> dead": "~ age"})
LEVEL = 0.05


def visits(seed, **how):
    return ms.Panel(misfits.panel(200, seed, **how), exact_entry=["D"])


def coded(seed):
    return ms.Panel(misfits.panel(200, seed, coded=0.2, dated=False), censored={"alive": ["H", "S"]})


def deaths(seed, **how):
    return ms.Exposures.from_deaths(misfits.deaths(seed, **how))


# By case: the repeats, and from a seed, the fit and any data other than its own.
CASES = {
    "panel, dated deaths, effect of age": (60, lambda seed: (BY_AGE.fit(visits(seed, slope=0.08)), None)),
    "panel, undated deaths, censored rows": (40, lambda seed: (CONSTANT.fit(coded(seed)), None)),
    "panel, the sick seen sooner": (40, lambda seed: (CONSTANT.fit(visits(seed, when_sick=0.5)), None)),
    "panel, known rates": (40, lambda seed: (ms.known(RATES), visits(seed))),
    "exact histories": (
        40,
        lambda seed: (CONSTANT.fit(ms.Panel(misfits.histories(200, seed), exact=True)), None),
    ),
    "counts": (
        40,
        lambda seed: (CONSTANT.fit(ms.Counts(misfits.counts(500, seed), interval="interval")), None),
    ),
    "exposures": (150, lambda seed: (GOMPERTZ.fit(deaths(seed)), None)),
    "sparse exposures": (150, lambda seed: (GOMPERTZ.fit(deaths(seed, exposure=30.0)), None)),
}


@pytest.mark.parametrize("case", CASES)
def test_false_alarms(case):
    """It fails if so many alarms have a probability below 0.2% at the stated level."""
    (repeats, make), alarms, by_check = CASES[case], 0, Counter()
    for seed in range(1000, 1000 + repeats):
        with collected_warnings():
            fit, data = make(seed)
        checks = fit.check(data, seed=seed, replicates=39, level=LEVEL)
        alarms += not checks.ok
        by_check.update(check.name for check in checks.problems)
    print(f"\n{case}: {alarms} of {repeats}; {dict(by_check)}", flush=True)
    assert binom.sf(alarms - 1, repeats, LEVEL) > 0.002


def test_level_of_the_goodness_of_fit_test():
    """Its p-values are uniform. Without an allowance for the estimates they would crowd towards one."""
    p = [
        CONSTANT.fit(visits(seed)).check_goodness(seed=seed, replicates=39, level=0.05).p_value
        for seed in range(2000, 2100)
    ]
    for level in (0.05, 0.2, 0.5):
        below = sum(value <= level for value in p)
        print(f"\np at most {level}: {below} of {len(p)}")
        assert binom.cdf(below, len(p), level) > 0.001
        assert binom.sf(below - 1, len(p), level) > 0.001
