"""Wide panels, spells and tables of events, against the panels and likelihoods that they stand for."""

import numpy as np
import pandas as pd
import pytest

import msestimate as ms

from cohorts import table
from saved_forms import RATES, frame

KNOWN = ms.known(RATES)
ONSET, HEALTHY_DEATH, SICK_DEATH = 0.02, 0.05, 0.15
PROGRESSIVE = ms.known(
    {"healthy -> sick": ONSET, "healthy -> dead": HEALTHY_DEATH, "sick -> dead": SICK_DEATH}
)


def test_a_wide_panel_is_its_long_one():
    wide = frame("w1,w2,w3,t2,b1,b2,b3,died,age0 1,2,,1.5,20,21,,3,60 ,1,1,2.5,,30,31,,70")
    panel = ms.Panel.from_wide(
        wide,
        states=["w1", "w2", "w3"],
        times=[0, "t2", 4],
        varying={"bmi": ["b1", "b2", "b3"]},
        death="died",
        labels={1: "well", 2: "sick"},
        entry_age="age0",
    )
    long = table((1, 0, "well"), (1, 1.5, "sick"), (1, 3, "dead"), (2, 2.5, "well"), (2, 4, "well"))
    assert KNOWN.score(panel) == pytest.approx(KNOWN.score(ms.Panel(long, exact_entry=["dead"])))
    seen = panel._records.with_states()
    assert seen.age.tolist() == [60, 61.5, 63, 72.5, 74]  # from the first wave, even if it was missed
    np.testing.assert_array_equal(panel._covariate("bmi").values[seen.row], [20, 21, np.nan, 30, 31])
    assert "Skipped 1 visit with no state." in panel.notes


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"times": [0]}, "each of the 2 waves"),
        ({"times": [0, "2020-01-01"]}, "holds dates"),
        ({"subject": "a"}, "only one row"),
    ],
)
def test_faults_of_a_wide_panel(options, message):
    with pytest.raises(ms.DataError, match=message):
        ms.Panel.from_wide(frame("a,b x,y x,x"), **{"states": ["a", "b"], "times": [0, 1], **options})


@pytest.mark.parametrize(
    ("spells", "options"),
    [
        ("subject,start,stop,state,to 1,0,2,well,sick 1,2,3,sick,dead 2,5,7,well,", {}),
        ("subject,start,stop,state 1,2,3,sick 1,3,,dead 1,0,1,well 1,1,2,well 2,5,7,well", {}),
        ("subject,start,stop,state,to 1,0,2,well, 1,2,3,sick,dead 2,5,,well,", {"end": 7}),
        (
            "subject,start,stop,state,to,status 1,0,2,well,dead,0 1,0,2,well,sick,1 1,2,3,sick,dead,1 "
            "2,5,7,well,sick,0 2,5,7,well,dead,0",
            {"event": "status"},
        ),
    ],
)
def test_spells_give_the_likelihood_of_their_stays_and_transitions(spells, options):
    panel = ms.Panel.from_spells(frame(spells), age="start", **options)
    assert KNOWN.score(panel) == pytest.approx(-0.15 * 4 - 0.5 + np.log(0.1 * 0.3))
    np.testing.assert_allclose(panel._records.age, panel._records.time)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("1,0,2,well, 1,1,3,sick,", "overlap.\n  subject 1, rows 0 and 1"),
        ("1,0,2,well, 1,3,4,sick,", "gaps='unobserved'"),
        ("1,0,2,well,dead 1,2,4,sick,", "'dead', then 'sick'"),
        ("1,0,2,well, 2,0,,well,", "Pass `end`"),
        ("1,3,2,well,", "stop before it starts"),
    ],
)
def test_faults_of_spells(rows, message):
    with pytest.raises(ms.DataError, match=message):
        ms.Panel.from_spells(frame(f"subject,start,stop,state,to {rows}"))


def test_a_gap_between_spells_allows_any_path_and_a_day_is_no_gap():
    gapped = ms.Panel.from_spells(frame("subject,start,stop,state 1,0,2,well 1,3,4,sick"), gaps="unobserved")
    between = KNOWN.score(ms.Panel(table((1, 2, "well"), (1, 3, "sick"))))
    assert KNOWN.score(gapped) == pytest.approx(-0.3 + between - 0.5)
    daily = frame("subject,start,stop,state 1,2020-01-01,2020-12-31,well 1,2021-01-01,2021-01-11,sick")
    assert KNOWN.score(ms.Panel.from_spells(daily)) == pytest.approx(np.log(0.1) - (54.9 + 5) / 365.25)


def test_exact_onsets_by_age():
    people = frame("entry,onset,death,end 60,62,65,65 70,,,74 50,45,,53 80,,81,81 60,63,,63")
    panel = ms.Panel.from_events(people, onset="onset", death="death", end="end")
    events = np.log([ONSET, ONSET, SICK_DEATH, HEALTHY_DEATH]).sum()
    assert PROGRESSIVE.score(panel) == pytest.approx(events - 10 * (ONSET + HEALTHY_DEATH) - 6 * SICK_DEATH)
    assert panel._records.age.min() == 50
    assert "Started 1 subject in 'sick', since the onset was not after the entry." in panel.notes


def illness_death_loglik(people):
    """The likelihood of the illness-death model with constant rates, in closed form."""
    e, well, r, t, ill, died = (people[name].to_numpy() for name in ("e", "l", "r", "t", "dementia", "death"))
    leave = ONSET + HEALTHY_DEATH

    def falls_sick(years):
        return ONSET * (np.exp(-leave * years) - np.exp(-SICK_DEATH * years)) / (SICK_DEATH - leave)

    diagnosed = (
        np.where(r == well, ONSET, falls_sick(r - well)) * np.exp(-SICK_DEATH * (t - r)) * SICK_DEATH**died
    )
    never = np.exp(-leave * (t - well)) * HEALTHY_DEATH**died + falls_sick(t - well) * SICK_DEATH**died
    return (-leave * (well - e) + np.log(np.where(ill, diagnosed, never))).sum()


PAQUID = {
    "entry": "e",
    "last_healthy": "l",
    "onset": "r",
    "end": "t",
    "fell_ill": "dementia",
    "died": "death",
}


def test_onsets_between_two_visits():
    people = frame(
        "dementia,death,e,l,r,t 1,1,70,72,75,78 1,0,70,70,73,73 0,1,70,74,74,76 0,0,70,74,74,79 "
        "0,0,70,74,74,74 1,0,70,72,72,75 0,1,70,70,70,71"
    )
    assert PROGRESSIVE.score(ms.Panel.from_events(people, **PAQUID)) == pytest.approx(
        illness_death_loglik(people)
    )


def test_paquid(outside_data):
    path = outside_data / "paquid_1000_dementia_death.csv"
    panel = ms.Panel.from_events(path, subject="id", **PAQUID)
    assert PROGRESSIVE.score(panel) == pytest.approx(illness_death_loglik(pd.read_csv(path)))


def test_entry_at_5_and_death_at_7_is_an_exposure_of_2():
    panel = ms.Panel.from_events(frame("entry,death 5,7"), death="death")
    assert ms.known({"alive -> dead": 0.5}).score(panel) == pytest.approx(np.log(0.5) - 0.5 * 2)


@pytest.mark.parametrize(
    ("row", "options", "message"),
    [
        ("60,66,65,65", {}, "onset cannot come after death"),
        ("60,,70,65", {}, "death cannot come after the `end`"),
        ("60,,,55", {}, "end before the entry"),
        ("60,,,65", {"end": None}, "need an end of follow-up"),
        ("60,,,", {}, "Every row needs an entry, an end"),
        ("60,,,65", {"onset": None, "death": None}, "Nothing happens"),
    ],
)
def test_faults_of_events(row, options, message):
    with pytest.raises(ms.DataError, match=message):
        ms.Panel.from_events(
            frame(f"entry,onset,death,end {row}"),
            **{"onset": "onset", "death": "death", "end": "end", **options},
        )
