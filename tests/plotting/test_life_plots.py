import io

import numpy as np
import pytest
from matplotlib.figure import Figure

import msestimate as ms
from msestimate.core.ensemble import Ensemble

from valuation_twins import life_of

ILLNESS = ms.known({"H -> S": lambda age: 0.001 * age, "H -> D": 0.02, "S -> D": 0.25})


def drawn(plot, **options):
    figure = Figure()
    ax = plot(figure.subplots(), **options)
    figure.savefig(io.BytesIO(), format="svg")
    return ax


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def table(**coords):
    values = np.random.default_rng(0).random((5, *map(len, coords.values())))
    return ms.Estimate(values, Ensemble("fit", 5), name="x", coords=coords)


def test_results_by_age_are_curves_with_their_unit():
    years = ILLNESS.life(state="H", age=[70, 50, 60]).expectancy()
    ax = drawn(years.plot)
    assert (ax.get_xlabel(), ax.get_ylabel(), legend(ax)) == (
        "Age",
        "Expectancy in years",
        ["H", "S", "total"],
    )
    np.testing.assert_allclose(ax.lines[2].get_ydata(), years["total"].point[[1, 2, 0]])


def test_three_axes_are_told_by_colour_and_dashes():
    probabilities = ILLNESS.life(state="H", age=[50, 60]).probabilities([0, 5, 10])
    ax = drawn(probabilities.plot)
    assert legend(ax) == ["H", "S", "D", "age 50", "age 60"]
    assert len({(line.get_color(), line.get_linestyle()) for line in ax.lines}) == 6
    sick_from_60 = ax.lines[4]
    np.testing.assert_allclose(sick_from_60.get_ydata(), probabilities.sel(age=60, state="S").point)
    keys = ax.get_legend().get_lines()
    assert (sick_from_60.get_color(), sick_from_60.get_linestyle()) == (
        keys[1].get_color(),
        keys[4].get_linestyle(),
    )
    assert drawn(probabilities.plot, along="age").get_xlabel() == "Age"


def test_too_many_axes_are_refused_with_a_remedy_that_works():
    crowded = table(age=range(60, 70), time=range(20), state=list("abcde"))
    with pytest.raises(ms.ModelError, match=r"result.sel\(age=60\)"):
        crowded.plot()
    assert len(drawn(crowded.sel(age=60).plot).lines) == 5
    with pytest.raises(ms.ModelError, match="axis of numbers"):
        crowded.plot(along="state")


def test_many_states_keep_a_short_legend_and_few_ticks():
    states = [f"s{i}" for i in range(200)]  # numbered states would make a curve
    assert len(legend(drawn(table(time=[0, 1], state=states).plot))) == 14
    assert len(drawn(table(state=states).plot).get_yticks()) == 25


def test_the_plane_and_the_acceptability_curve():
    usual = life_of({"H -> D": np.linspace(0.05, 0.15, 50)})
    effects = {"usual": usual.expectancy(), "treated": usual.scenario(0.5).expectancy()}
    comparison = ms.cost_effectiveness(costs={"usual": 0, "treated": 1000}, effects=effects)
    plane = drawn(comparison.plot, threshold=100)
    np.testing.assert_allclose(plane.lines[0].get_xdata(), comparison.gain().values)
    assert plane.get_xlabel() == "Life-years gained"
    assert legend(plane) == ["treated", "usual (baseline)", "100 per life-year"]
    prices, shares = drawn(comparison.plot_acceptability).lines[0].get_data()
    assert (shares[0], shares[-1]) == (0, 1)
    assert np.interp(100, prices, shares) == pytest.approx(0.5, abs=0.02)
