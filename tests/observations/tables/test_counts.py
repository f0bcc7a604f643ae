import numpy as np
import pandas as pd
import pytest

import msestimate as ms

STATES = ["well", "sick", "dead"]
SQUARE = pd.DataFrame([[80, 15, 5], [0, 7, 3]], index=STATES[:2], columns=STATES)


def long(**columns):
    return pd.DataFrame({"from": "H", "to": ["H", "D", "S"], "count": [80, 19.5, 0], **columns})


def test_zero_counts_are_dropped_but_their_states_are_known():
    counts = ms.Counts(long())
    assert counts.states == ("D", "H", "S")
    assert counts.to_frame()["count"].tolist() == [80, 19.5]
    assert counts.summary().tolist() == [2, 99.5, 19.5, 99.5]
    assert "Dropped 1 cell with a count of zero." in repr(counts)


def test_intervals_and_time_are_in_the_stated_unit():
    counts = ms.Counts(long(gap=[6, 18, None], time=24), interval="gap", unit="months")
    assert counts.to_frame()["interval"].tolist() == [0.5, 1.5]
    assert counts.to_frame()["time"].tolist() == [2, 2]
    dated = ms.Counts(long(gap=pd.Timedelta(days=730.5)), interval="gap")
    assert dated.to_frame()["interval"].tolist() == [2, 2]
    with pytest.warns(ms.FitWarning, match="Pass interval='interval'"):
        ms.Counts(long(interval=2))


def test_age_is_exact_unless_it_has_a_width():
    exact, banded = ms.Counts(long(age=60)), ms.Counts(long(age=60), width=5)
    assert exact._clock("age").tolist() == [60, 60]
    assert banded._clock("age").tolist() == [62.5, 62.5]
    assert "pass width=1" in exact.notes[-1]
    assert not any("width" in note for note in banded.notes)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"count": [1, -1, 1]}, "cannot be negative"),
        ({"count": [1, None, 1]}, "needs a value"),
        ({"gap": [1, 0, 1]}, "above zero"),
        ({"years": [60, 600, 60]}, "from 0 to 150"),
    ],
)
def test_a_bad_cell_is_refused_by_row(columns, message):
    with pytest.raises(ms.DataError, match=rf"(?s){message}.*row 1"):
        ms.Counts(long(**{"gap": 1, "years": 60} | columns), interval="gap", age="years")


def test_every_form_of_a_square_table_gives_the_same_counts(tmp_path):
    SQUARE.to_csv(tmp_path / "square.csv")
    (tmp_path / "trailing.csv").write_text("from;well;sick;dead;\nwell;80;15;5;\nsick;0;7;3;\n")
    forms = [
        ms.Counts(SQUARE),
        ms.Counts(SQUARE.iloc[::-1, ::-1]),
        ms.Counts(SQUARE.rename_axis("from").reset_index()),
        ms.Counts(tmp_path / "square.csv"),
        ms.Counts.from_matrix(tmp_path / "trailing.csv"),
        ms.Counts.from_matrix(SQUARE.to_numpy(), states=STATES),
        ms.Counts.from_matrix([[80, 15, 5], [0, 7, 3], [0, 0, 0]], states=STATES),
        ms.Counts(SQUARE.set_axis([1, 2]).set_axis([1, 2, 3], axis=1), labels=dict(enumerate(STATES, 1))),
    ]
    assert forms[0].moves().equals(forms[0].transition_counts())
    assert forms[0].states == forms[-1].states == tuple(STATES)
    for counts in forms:
        assert (
            counts.transition_counts().loc[STATES[:2], STATES].to_numpy().tolist()
            == SQUARE.to_numpy().tolist()
        )


@pytest.mark.parametrize(
    ("square", "message"),
    [
        (SQUARE.div(SQUARE.sum(axis=1), axis=0), "probabilities, not counts"),
        (SQUARE.assign(All=SQUARE.sum(axis=1) + 9), "looks like a total"),
        (SQUARE.replace(0, np.nan), "row 'sick', column 'well'"),
        (SQUARE.replace(7, -7), "row 'sick', column 'sick'"),
        (SQUARE.rename(index={"well": "fit"}), "Spell them the same"),
        (SQUARE.to_numpy(), "needs `states`"),
    ],
)
def test_a_faulty_square_table_is_refused(square, message):
    with pytest.raises(ms.DataError, match=message):
        ms.Counts.from_matrix(square)


@pytest.mark.parametrize("text", ["from;to;count\na;a;12.080\na;b;20\n", ";a;b\na;12.080;20\n"])
def test_points_that_may_mark_thousands_are_refused(tmp_path, text):
    file = tmp_path / "counts.csv"
    file.write_text(text)
    with pytest.raises(ms.DataError, match="thousands or decimals"):
        ms.Counts(file)
    file.write_text(text.replace(";20", ";20.5"))
    assert ms.Counts(file).to_frame()["count"].tolist() == [12.08, 20.5]
