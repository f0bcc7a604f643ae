"""The coordinates that the priors of an aging model are stated on."""

import numpy as np
import pytest

import msestimate as ms
from msestimate.models.aging.bayes.log_prior import points_of


@pytest.mark.parametrize("kind", ["lin-liu", "reduced"])
def test_the_coordinates_of_aging_priors_are_recovered(kind):
    coordinates = ms.PhaseTypeAging(kind)._coordinates
    points = coordinates.centre + 0.2 * coordinates.sd * np.random.default_rng(1).uniform(
        -1, 1, (5, len(coordinates.sd))
    )
    assert points_of(coordinates, coordinates.parameters(points)) == pytest.approx(points, abs=1e-8)
