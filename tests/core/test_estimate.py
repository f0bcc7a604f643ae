import numpy as np
import pytest

from msestimate import Estimate, FitWarning, ModelError
from msestimate.core.ensemble import Ensemble

POSTERIOR = Ensemble("posterior", 101)
LIKELIHOOD = Ensemble("likelihood", 101, has_mle=True)
KNOWN = Ensemble("known", 1, certain=True)
RAMP = np.arange(101.0)


def table(**coords):
    shape = [len(labels) for labels in coords.values()]
    values = np.add.outer(RAMP, 1000 * np.arange(np.prod(shape)).reshape(shape))
    return Estimate(values, POSTERIOR, name="table", coords=coords)


def test_a_posterior_is_summarised_by_its_median_and_equal_tails():
    e = Estimate(RAMP**2, POSTERIOR, name="x")
    assert float(e) == 2500
    assert e.interval() == pytest.approx(np.quantile(RAMP**2, [0.025, 0.975]))
    assert e.interval(0.5) == (625, 5625)
    assert list(e.summary()) == ["estimate", "sd", "lower", "upper"]
    assert e.summary().loc["x", "sd"] == pytest.approx(np.std(RAMP**2, ddof=1))


def test_the_mle_is_the_estimate_and_is_not_a_draw():
    e = Estimate(np.r_[-7, RAMP], LIKELIHOOD, name="x")
    assert float(e) == -7
    assert e.interval() == pytest.approx((2.5, 97.5))
    assert e.draws.dims == ("draw",)
    np.testing.assert_array_equal(e.draws, RAMP)


def test_one_draw_has_an_sd_of_zero():
    assert Estimate([3.0], KNOWN, name="x").summary().to_numpy().tolist() == [[3, 0, 3, 3]]


def test_labels_are_found_in_any_spelling():
    rates = table(transition=["1 -> 2", "well -> mild"])
    assert float(rates["well→mild"]) == float(rates[" well->mild"]) == 1050
    assert float(table(state=["1", "2"])[2]) == 1050
    assert float(table(time=np.arange(4) * 0.1)[0.3]) == 3050


def test_a_number_means_a_time_and_a_text_means_a_state():
    e = table(time=[1.0, 2.0], state=["1", "2", "3"])
    assert list(e[2].coords) == ["state"]
    assert list(e["2"].coords) == ["time"]
    assert float(e[2, "1"]) == float(e["1", 2]) == float(e[2][1]) == 3050
    assert e.summary().loc[(2.0, "1"), "estimate"] == 3050
    with pytest.raises(ModelError, match="no time '3'"):
        e[3]


def test_misuse_is_explained():
    e = table(state=["well", "total"])
    with pytest.raises(ModelError, match=r"Did you mean 'total'.*'well', 'total'"):
        e["totl"]
    with pytest.raises(ModelError, match=r"2 numbers.*result\['total'\]"):
        float(e)
    with pytest.raises(ModelError, match="between 0 and 1"):
        e.interval(95)
    with pytest.raises(TypeError, match="summary"):
        list(e)


def test_arithmetic_pairs_draws():
    a, b = Estimate(RAMP + 1, POSTERIOR, name="a"), Estimate(RAMP[::-1], POSTERIOR, name="b")
    assert (a + b).interval() == (101, 101)
    assert (a - a).summary().to_numpy().tolist() == [[0, 0, 0, 0]]
    result = -(np.float64(2) * a**2 / 4 - 1 / a) + (3 - b)
    np.testing.assert_allclose(result.draws, -((RAMP + 1) ** 2 / 2 - 1 / (RAMP + 1)) + 3 - RAMP[::-1])


def test_arithmetic_lines_up_labels_and_broadcasts():
    e = table(state=["a", "b"])
    assert (e - table(state=["b", "a"])).point.tolist() == [-1000, 1000]
    assert (e - e["a"]).point.tolist() == [0, 1000]
    assert (e - table(time=[1, 2], state=["a", "b"])).point.tolist() == [[0, -2000], [0, -2000]]
    with pytest.raises(ModelError, match="label by label"):
        e - table(state=["a", "c"])


def test_known_rates_pair_with_any_fit_but_two_fits_do_not():
    a, certain = Estimate(RAMP, POSTERIOR, name="a"), Estimate([2.0], KNOWN, name="k")
    assert (certain * a).interval() == pytest.approx((5, 195))
    with pytest.raises(ModelError, match="two different fits"):
        a - Estimate(RAMP, Ensemble("another", 101), name="b")


def test_infinite_and_missing_draws_are_never_dropped():
    one, many, missing = RAMP.copy(), RAMP.copy(), RAMP.copy()
    one[-1], many[-5:], missing[3] = np.inf, np.inf, np.nan
    e = Estimate(np.c_[one, many, missing], POSTERIOR, name="x", coords={"case": ["one", "many", "missing"]})
    expected = [[50, np.inf, 2.5, 97.5], [50, np.inf, 2.5, np.inf], [np.nan] * 4]
    np.testing.assert_allclose(e.summary(), expected)


def test_a_division_by_zero_warns():
    with pytest.warns(FitWarning, match="1 of 101"):
        1 / Estimate(RAMP, POSTERIOR, name="a")


def test_notes_follow_the_result():
    values, coords = np.c_[RAMP, RAMP], {"state": ["a", "b"]}
    e = Estimate(values, POSTERIOR, name="x", coords=coords, notes=["Held."], beyond_data=[0.1, 0.25])
    assert "a 10.0%, b 25.0%" in repr(e)
    assert e["b"].beyond_data == (12 * e / 5)["b"].beyond_data == 0.25
    assert (e + 1).beyond_data is None
    assert "x[b]: 50 (95% interval 2.5 to 97.5, 101 draws)" in repr(e["b"])
    assert (e - e).notes == ("Held.",)
    assert f"{e['a']:.1f}" == "50.0"


def test_labels_are_picked_by_the_name_of_their_axis():
    values = np.arange(6.0).reshape(1, 2, 3)
    coords = {"age": [10, 20], "time": [5, 10, 20]}
    e = Estimate(
        values, Ensemble("known", 1, certain=True), name="x", coords=coords, beyond_data=values[0] / 10
    )
    assert e.sel(time=10).point.tolist() == [1, 4]
    assert e.sel(time=[20, 5], age=20).point.tolist() == [5, 3]
    assert e.sel(time=10, age=20).beyond_data == 0.4
    assert "0.0% to 50.0%" in e.notes[0]
    for labels, message in [
        ({"year": 5}, "no axis 'year'"),
        ({"age": 5}, "no age '5'"),
        ({"age": []}, "empty"),
    ]:
        with pytest.raises(ModelError, match=message):
            e.sel(**labels)
