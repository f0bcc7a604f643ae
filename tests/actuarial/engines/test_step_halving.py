"""Steps that are planned on a few draws must also serve a model that has only a few."""

import math

import numpy as np
import pytest
from scipy.integrate import quad

from msestimate import Contract, Life
from msestimate.actuarial.process.intensities import Intensities
from msestimate.core.ensemble import Ensemble
from msestimate.core.state_graph import Graph

RARE = 3  # a column that no even sample of 200 takes


def life_with_one_rare_draw(rate, **fields):
    def at(times, columns):
        rates = np.full((len(times), 1, 200), 0.5)
        rates[:, 0, RARE] = rate(times)
        return rates if columns is None else rates[..., columns]

    ensemble = Ensemble("average", 200, delegates=(0, RARE))
    return Life(Intensities(Graph.of([("A", "D")]), ensemble, at, smooth=True, **fields), "A")


def test_a_rare_model_is_searched_for_jumps_and_followed_to_its_own_end():
    life = life_with_one_rare_draw(
        lambda t: np.where(t < 63.3, 0.01, 0.3), constant_from=math.inf, breaks_known=False
    )
    years = -math.expm1(-0.633) / 0.01 + math.exp(-0.633) / 0.3
    assert life.expectancy()["total"].values[[0, RARE]] == pytest.approx([2, years], rel=1e-6)


def test_steps_are_shortened_for_a_rare_model():
    life = life_with_one_rare_draw(lambda t: 0.1 * np.exp(np.minimum(t, 6)), constant_from=6.0)

    def alive(t):
        return math.exp(-0.1 * math.expm1(t))

    assert life.expectancy(6)["total"].values[RARE] == pytest.approx(quad(alive, 0, 6)[0], rel=1e-5)
    yearly = life.present_value(Contract(annuity={"A": 1}, interest=0, term=6, frequency=1))
    assert yearly.values[RARE] == pytest.approx(sum(map(alive, range(6))), rel=1e-5)
