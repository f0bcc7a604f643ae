"""A part of the data is what reading those rows would give, and a resample draws people."""

import numpy as np
import pandas as pd
import pytest

import msestimate as ms
from msestimate.inference.refitting import refit
from msestimate.observations.subsets import Resampler, Units

from cohorts import ILLNESS, deaths, simulate, two_visits

MODEL = ms.MultiState(dict.fromkeys(ILLNESS, "~ 1") | {"H -> S": "~ age + x"})
FRAME = simulate(ILLNESS | {"H -> D": 0.1}, 150, seed=2).assign(
    county=lambda f: f.subject % 5, people=lambda f: 1 + f.subject % 3
)
COUNTS = pd.DataFrame(
    {"from": "H", "to": ["H", "D", "H", "D"], "count": [50, 10, 30, 10], "county": [0, 0, 7, 7]}
)


def panel(frame=FRAME, **options):
    return ms.Panel(frame, exact_entry=["D"], **options)


@pytest.fixture(scope="module")
def fit():
    return MODEL.fit(panel(), seed=4, draws=64)


@pytest.mark.parametrize("options", [{}, {"weight": "people"}])
def test_a_part_of_a_shuffled_panel_scores_as_its_rows_do(fit, options):
    units = Units(panel(FRAME.sample(frac=1, random_state=0), **options), "county")
    own = FRAME.county.isin([1, 3])
    assert units.names == ("0", "1", "2", "3", "4")
    assert fit.score(units.take([3, 1])) == pytest.approx(fit.score(panel(FRAME[own], **options)), abs=1e-9)
    assert fit.score(units.without([3, 1])) == pytest.approx(
        fit.score(panel(FRAME[~own], **options)), abs=1e-9
    )


def test_a_subject_taken_twice_is_two_subjects():
    units = Units(ms.Panel(two_visits(HH=2, HD=1).assign(time=["2000-01-01", "2001-01-01"] * 3)))
    twice = units.take([2, 0, 2])
    assert Units(twice).names == ("0", "2", "2#2")
    assert twice.transition_counts().loc["H"].to_dict() == {"D": 2, "H": 1}
    assert twice.summary()["person-years"] == pytest.approx(3 * 366 / 365.25)


def test_an_error_in_a_part_names_the_users_own_row():
    frame = FRAME.assign(x=FRAME.x.mask(FRAME.index == (row := FRAME.index[FRAME.subject == 8][0])))
    with pytest.raises(ms.DataError, match=f"subject 8, row {row}: no 'x'"):
        MODEL.fit(Units(panel(frame), "county").take([3]))


def test_cells_keep_their_widths_and_shares():
    frame = deaths(
        lambda age: 0.01 + 0 * age, seed=1, ages=[60, 65, 75], wide=[5, 10, 2], ill=[0.1, 0.2, 0.3]
    )
    options = {"width": "wide", "shares": {"S": "ill", "H": "rest"}}
    part = Units(ms.Exposures.from_deaths(frame, **options)).take(np.array([False, True, True]))
    pd.testing.assert_frame_equal(part.to_frame(), ms.Exposures.from_deaths(frame[1:], **options).to_frame())


def test_a_level_is_one_unit_in_all_sources():
    units = Units([panel(), ms.Counts(COUNTS)], "county")
    assert units.names == ("0", "1", "2", "3", "4", "7")
    visits, counts = units.take([0])
    assert (visits.summary()["subjects"], counts.summary()["intervals"]) == (30, 60)
    assert [type(source) for source in units.take([5])] == [ms.Counts]
    assert len(Units([panel(), ms.Counts(COUNTS)])) == 154


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (FRAME.assign(county=np.arange(len(FRAME))), "same on all of a subject's rows"),
        (FRAME.assign(county=FRAME.county.mask(FRAME.subject == 3)), "known for all of them.\n  subject 3"),
        (FRAME.drop(columns="county"), "no column 'county' for `by`"),
    ],
)
def test_a_column_that_cannot_split_the_subjects_is_refused(frame, message):
    with pytest.raises(ms.DataError, match=message):
        Units(panel(frame), "county")


@pytest.mark.parametrize(
    ("data", "died"),
    [
        (ms.Counts(COUNTS), lambda data: data.transition_counts().loc["H", "D"]),
        (
            ms.Panel(two_visits(HH=1, HD=1).assign(people=[80, 80, 20, 20]), weight="people"),
            lambda data: data.transition_counts().loc["H", "D"],
        ),
        (
            ms.Lifetimes(
                pd.DataFrame({"entry_age": 60, "exit_age": 61.5, "died": [0, 1], "people": [80, 20]}),
                weight="people",
            ),
            lambda data: data.summary()["deaths"],
        ),
    ],
    ids=["counts", "weights", "lifetimes"],
)
def test_people_are_resampled_and_not_rows(data, died):
    resampler, rng, n = Resampler(data), np.random.default_rng(0), 120
    found = np.array([died(resampler.draw(rng)) for _ in range(n)])
    assert resampler.size == 100
    assert found.mean() == pytest.approx(
        20, abs=4 * 4 / np.sqrt(n)
    )  # binomial, with a standard deviation of 4
    assert found.std(ddof=1) == pytest.approx(4, abs=4 * 4 / np.sqrt(2 * n))


def test_a_refit_has_the_options_of_the_fit(fit):
    most = Units(panel(), "county").without([0])
    again = refit(fit, most)
    expected = MODEL.fit(panel(FRAME[FRAME.county > 0]), seed=4, draws=64)
    pd.testing.assert_frame_equal(again.summary(), expected.summary(), atol=1e-5)
    assert (again.seed, again._draws.ensemble.draws, refit(fit, most, seed=5).seed) == (4, 64, 5)
    with pytest.raises(ms.ModelError, match="from `fit` or `sample`"):
        refit(ms.known(ILLNESS), most)
