import numpy as np
import pandas as pd
import pytest

import msestimate as ms
from msestimate.observations.panel.follow_up import follow_up

from cohorts import cav_panel, table


def weighted(*weights):
    rows = [(1, 0, "H"), (1, 1, "S"), (2, 0, "H"), (2, 2, "H")]
    return table(*rows).assign(w=weights)


def test_a_frequency_weight_counts_like_copies_of_the_subject():
    cav = ms.datasets.cav().assign(w=lambda frame: frame["PTNUM"] % 3)
    copies = pd.concat(cav[cav["w"] > n].assign(PTNUM=lambda f, n=n: f["PTNUM"] * 10 + n) for n in (0, 1))
    panel, plain = cav_panel(cav, weight="w"), cav_panel(copies)
    pd.testing.assert_frame_equal(panel.transition_counts(), plain.transition_counts())
    assert panel.summary().to_dict() == pytest.approx(plain.summary().to_dict())
    assert panel.notes == ("Dropped 209 subjects with a weight of zero.",)


def test_survey_weights_leave_the_counts_alone():
    panel = ms.Panel(weighted(2.5, 2.5, 7, 7), survey_weight="w")
    assert panel.summary()["subjects"] == 2
    assert "survey weights" in repr(panel)
    assert "9.5 subjects" in repr(ms.Panel(weighted(2.5, 2.5, 7, 7), weight="w"))


def test_a_subject_of_weight_zero_is_dropped_before_any_other_check():
    faulty = table((3, 0, "X", 0), (3, 0, "H", 0), (3, "soon", "H", 0), columns=["w"])
    panel = ms.Panel(pd.concat([faulty, weighted(1, 1, 2, 2)], ignore_index=True), weight="w")
    assert panel.states == ("H", "S")
    assert panel._weights[panel._records.row].tolist() == [1, 1, 2, 2]
    assert panel._where.describe([0]) == "subject 1, row 3"


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ((1, 1, 2, 3), "subject 2, rows 2 and 3: 2.0 and 3.0"),
        ((1, 1, 0, 3), "same on all rows"),
        ((1, 1, -1, -1), "at least 0"),
        ((1, 1, 2, np.nan), "subject 2, row 3"),
        ((1, 1, np.inf, np.inf), "finite"),
        ((0, 0, 0, 0), "Every subject"),
    ],
)
@pytest.mark.parametrize("argument", ["weight", "survey_weight"])
def test_bad_weights_are_refused(weights, message, argument):
    with pytest.raises(ms.DataError, match=message):
        ms.Panel(weighted(*weights), **{argument: "w"})


def test_the_two_kinds_of_weight_exclude_each_other():
    with pytest.raises(ms.DataError, match="not both"):
        ms.Panel(weighted(1, 1, 2, 2), weight="w", survey_weight="w")


def test_weights_change_the_fingerprint_but_the_order_of_rows_does_not():
    def fingerprint(frame, **options):
        return follow_up(ms.Panel(frame, **options), absorbing=(), variables=()).fingerprint()

    frame = weighted(1, 1, 2, 2)
    kinds = [{}, {"weight": "w"}, {"survey_weight": "w"}]
    assert len({fingerprint(frame, **options) for options in kinds}) == 3
    assert fingerprint(frame[::-1], weight="w") == fingerprint(frame, weight="w")
    assert fingerprint(weighted(2, 2, 1, 1), weight="w") != fingerprint(frame, weight="w")


def test_subjects_are_levels_under_either_name():
    panel = cav_panel()
    assert len(panel._levels("PTNUM").levels) == 622
    assert panel._levels("subject").levels == panel._levels("PTNUM").levels
