import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm

import msestimate as ms

from cohorts import ILLNESS, histories
from twins import generator


def counts(*rows, **options):
    return ms.Counts(pd.DataFrame(list(rows), columns=["from", "to", "count"]), **options)


def test_eighty_stay_and_twenty_die():
    fit = ms.MultiState(["H -> D"]).fit(counts(("H", "H", 80), ("H", "D", 20)))
    assert float(fit.rates()) == pytest.approx(0.223144, abs=5e-7)
    assert float(fit.rates()) * fit.summary().sd.item() == pytest.approx(0.05, rel=1e-5)
    assert float(fit.life(state="H").probabilities(1)["D"]) == pytest.approx(0.2)


def test_a_square_table_gives_back_its_generator_though_people_move_several_times():
    rates = {"H -> S": 0.6, "S -> H": 0.9, "S -> D": 0.4}
    table = pd.DataFrame(
        1e6 * expm(2.5 * generator(list("HSD"), rates)), index=list("HSD"), columns=list("HSD")
    )
    fit = ms.MultiState(list(rates)).fit(ms.Counts.from_matrix(table, interval=2.5))
    assert fit.rates().point == pytest.approx(list(rates.values()), rel=1e-6)
    assert any("absorbing" in note for note in fit.notes)


@pytest.mark.parametrize("formula", ["~ 1", "~ age + x", "~ bs(age, df=4)"])
def test_yearly_snapshots_give_the_same_fit_as_a_panel_and_as_counts(formula):
    jumps = histories(ILLNESS, 600, seed=1, slopes={"H -> S": 0.08})
    visits = (
        jumps[jumps.time == 0]
        .drop(columns=["time", "state"])
        .merge(pd.DataFrame({"time": np.arange(7.0)}), "cross")
    )
    seen = pd.merge_asof(
        visits.sort_values("time"),
        jumps[["subject", "time", "state"]].sort_values("time"),
        "time",
        by="subject",
    )
    seen = seen.assign(age=seen.age + seen.time).sort_values(["subject", "time"])
    pairs = seen.assign(to=seen.groupby("subject").state.shift(-1)).dropna()
    table = pairs.groupby(["state", "to", "age", "x"]).size().rename("count").reset_index()
    model = ms.MultiState({**dict.fromkeys(ILLNESS, "~ 1"), "H -> S": formula})
    one, other = model.fit(ms.Panel(seen)), model.fit(ms.Counts(table, origin="state"))
    assert other.loglik == pytest.approx(one.loglik, abs=1e-3)
    figures = [fit.summary()[["estimate", "sd"]].to_numpy() for fit in (one, other)]
    assert figures[1] == pytest.approx(figures[0], abs=1e-4)


@pytest.mark.parametrize(
    ("row", "message"),
    [(("S", "H", 1), r"(?s)no way.*row 2: 'S' to 'H'"), (("H", "X", 1), r"(?s)lacks 'X'.*row 2")],
)
def test_counts_that_the_model_cannot_produce_are_refused_by_row(row, message):
    with pytest.raises(ms.DataError, match=message):
        ms.MultiState(["H -> S", "S -> D"]).fit(counts(("H", "H", 5), ("H", "D", 2), row))


def test_counts_without_anyone_who_stayed_are_doubted():
    with pytest.warns(ms.FitWarning) as caught:
        ms.MultiState(["H -> S", "S -> D"]).fit(counts(("H", "S", 5), ("H", "D", 2)))
    assert "those who stayed are probably missing" in str(caught[0].message)
