import io
import math

import numpy as np
import pytest
from matplotlib.figure import Figure

from msestimate import Contract, Estimate
from msestimate.core.ensemble import Ensemble

from valuation_twins import life_of

DEATH = np.linspace(0.08, 0.12, 40)
AWKWARD = r"_$\notmath{$"


def drawn(result):
    """The axes of a plot, after rendering it, which is when bad text and bad limits fail."""
    figure = Figure()
    ax = result.plot(figure.subplots())
    figure.savefig(io.BytesIO(), format="svg")
    return ax


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_a_number_is_a_histogram_of_its_draws():
    ax = drawn(life_of({"A -> D": DEATH}).expectancy()["total"])
    assert sum(bar.get_height() for bar in ax.containers[0]) == len(DEATH)
    assert ax.lines[0].get_xdata()[0] == pytest.approx(np.median(1 / DEATH))


def test_outlying_draws_are_counted_instead_of_setting_the_scale():
    values = np.r_[np.linspace(1, 2, 998), 1e80, math.inf]
    ax = drawn(Estimate(values, Ensemble("fit", 1000), name="x"))
    assert ax.get_xlim()[1] < 3
    assert "2 draws off the scale" in ax.get_ylabel()


def test_labels_are_points_with_intervals():
    years = life_of({f"{AWKWARD} -> D": DEATH}).expectancy()
    ax = drawn(years)
    np.testing.assert_allclose(ax.lines[0].get_xdata(), years.point)
    np.testing.assert_allclose(ax.collections[0].get_segments()[1][:, 0], years["total"].interval())


def test_a_numeric_axis_gives_a_curve_and_a_band_for_each_label():
    ax = drawn(life_of({f"{AWKWARD} -> D": DEATH}).probabilities([10, 0, 5]))
    assert legend(ax) == [AWKWARD.replace("$", r"\$"), "D"]
    assert len(ax.collections) == 2
    np.testing.assert_allclose(
        ax.lines[0].get_xydata(), [[t, math.exp(-0.1 * t)] for t in (0, 5, 10)], rtol=1e-4
    )


def test_known_rates_have_no_bands():
    life = life_of({"A -> D": 0.1})
    for result in (life.survival([0, 1, 2]), life.survival(1), life.expectancy()):
        assert not drawn(result).collections


def test_the_npv_plot_shows_the_probability_of_no_claim_as_a_step():
    npv = life_of({"A -> D": DEATH}).npv(Contract(lump_sum={"D": 1000}, interest=0.03, term=10))
    ax = drawn(npv)
    x, y = ax.lines[0].get_data()
    assert y[x < 0].max() == 0
    assert y[x == 0] == pytest.approx([math.exp(-1)], abs=1e-3)
    assert legend(ax)[:3] == ["Estimate", "95% interval", "Predictive"]
    assert legend(drawn(npv.predictive()))[0] == "Predictive"
