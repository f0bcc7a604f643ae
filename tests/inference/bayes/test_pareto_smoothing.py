"""Importance weights to whose tail no distribution can be fitted."""

import numpy as np
import pytest
from scipy.special import softmax

from msestimate.inference.bayes.pareto_smoothing import Weights

NOISE = np.random.default_rng(0).normal(size=400)


@pytest.mark.parametrize(
    ("log_ratios", "usable"),
    [
        (np.zeros(400), True),
        (0.1 * NOISE[:10], True),
        (3 * NOISE[:24], False),
        (np.minimum(5 * NOISE, 0.0), False),
        (np.r_[NOISE[:10], np.full(390, -np.inf)], False),
    ],
    ids=["equal", "few and even", "few and uneven", "tied at the top", "mostly impossible"],
)
def test_weights_without_a_tail_stay_as_they_are_and_serve_only_if_even(log_ratios, usable):
    weights = Weights.smoothed(log_ratios)
    assert weights.shares == pytest.approx(softmax(log_ratios))
    assert (weights.pareto_k, weights.usable) == (np.inf, usable)
