import numpy as np
import pandas as pd
import pytest

import msestimate as ms

from cohorts import ILLNESS, simulate, table

DEATH = ms.MultiState(["H -> D"])


def lifetimes(n, seed):
    """Exact deaths or censoring at 5, with unequal weights."""
    rng = np.random.default_rng(seed)
    times, weights = np.minimum(rng.exponential(8, n), 5), rng.uniform(10, 200, n)
    ends = [(i, t, "D" if t < 5 else "H", w) for i, (t, w) in enumerate(zip(times, weights, strict=True))]
    return table(*((i, 0, "H", w) for i, _, _, w in ends), *ends, columns=["w"]), times, times < 5, weights


def test_a_frequency_weight_is_that_many_copies_of_the_subject():
    frame = simulate(ILLNESS, 150, seed=1).assign(w=lambda f: f.subject % 4)
    copies = pd.concat(
        frame[frame.w > k].assign(subject=lambda f, k=k: f.subject + 1000 * k) for k in range(3)
    )
    model = ms.MultiState({**dict.fromkeys(ILLNESS, "~ 1"), "H -> S": "~ bs(age, df=4) + x"})
    weighted = model.fit(ms.Panel(frame, exact_entry=["D"], weight="w"))
    repeated = model.fit(ms.Panel(copies, exact_entry=["D"]))
    assert weighted.loglik == pytest.approx(repeated.loglik, abs=1e-3)
    figures = [fit.summary()[["estimate", "sd"]].to_numpy() for fit in (weighted, repeated)]
    assert figures[0] == pytest.approx(figures[1], abs=1e-4)
    assert repr(weighted).splitlines()[0] == repr(repeated).splitlines()[0]


def test_survey_weights_give_the_linearised_error_of_a_ratio():
    frame, times, died, weights = lifetimes(300, seed=2)
    rate = weights @ died / (weights @ times)
    error = np.sqrt(300 * np.var(weights * (died - rate * times), ddof=1)) / (weights @ died)
    fit = DEATH.fit(ms.Panel(frame, exact=True, survey_weight="w"))
    assert (float(fit.rates()), fit.summary().sd.item()) == pytest.approx((rate, error), rel=1e-5)
    assert any("sandwich" in note for note in fit.notes)


def test_another_source_adds_its_own_information_to_the_sandwich():
    frame, times, died, weights = lifetimes(300, seed=3)
    weights = weights / weights.mean()
    other = ms.Exposures(pd.DataFrame({"from": ["H"], "to": ["D"], "events": [90], "exposure": [800]}))
    rate = (weights @ died + 90) / (weights @ times + 800)
    middle = 300 * np.var(weights * (died - rate * times), ddof=1) + 800 * rate
    fit = DEATH.fit([ms.Panel(frame, exact=True, survey_weight="w"), other])
    assert fit.summary().sd.item() == pytest.approx(np.sqrt(middle) / (weights @ died + 90), rel=1e-4)


def test_a_posterior_refuses_survey_weights_and_a_frailty_refuses_copies():
    frame = lifetimes(20, seed=4)[0]
    with pytest.raises(ms.ModelError, match="Use `fit`"):
        DEATH.sample(ms.Panel(frame, exact=True, survey_weight="w"))
    with pytest.raises(ms.ModelError, match="share one frailty"):
        ms.MultiState({"H -> D": "~ (1 | subject)"}).sample(ms.Panel(frame, exact=True, weight="w"))
