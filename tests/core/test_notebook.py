"""What a notebook shows of each kind of object."""

import html
import re

import numpy as np
import pandas as pd
import pytest

import msestimate as ms
from msestimate.core.ensemble import Ensemble

from studies import ODD

DEATH = f"{ODD} -> dead"
CELLS = pd.DataFrame({"from": ODD, "to": "dead", "events": [15, 0], "exposure": [600, 0]})


def text_of(thing):
    page = thing._repr_html_()
    assert ODD not in page
    assert not re.search(r"<script|https?:", page)
    return " ".join(html.unescape(re.sub(r"<style>.*?</style>|<[^>]*>", " ", page, flags=re.S)).split())


def test_data_show_their_sizes_and_what_was_dropped():
    panel = ms.Panel(ms.datasets.cav(), subject="PTNUM", time="years", labels={1: ODD})
    assert "subjects 622" in text_of(panel)
    assert f"{ODD} 1,367 204 44 148" in text_of(panel)  # R's statetable.msm
    exposures = ms.Exposures(CELLS)
    assert f"{DEATH} 1 15 600 0.025" in text_of(exposures)
    assert exposures.notes[0] in text_of(exposures)
    counts = pd.DataFrame({"from": ODD, "to": [ODD, "dead"], "count": [80, 20]})
    assert f"{ODD} 80 20" in text_of(ms.Counts(counts))
    assert "deaths 1" in text_of(
        ms.Lifetimes(pd.DataFrame({"exit_age": [70, 80], "died": [1, 0]}), entry_age=60)
    )


def test_a_model_shows_its_formulas_priors_and_states():
    model = ms.MultiState({DEATH: "~ age"}, priors={ODD: {"mean_stay": [2, 8]}})
    assert f"{DEATH} ~ age" in text_of(model)
    assert "mean_stay" in text_of(model)
    assert "<img" in model._repr_html_()
    assert "200 states" in text_of(ms.PhaseTypeAging("reduced"))


def test_a_fit_shows_its_coefficients_and_warnings():
    fit = ms.MultiState([DEATH]).fit(ms.Exposures(CELLS))
    # log(15/600) = −3.69, give or take 1.96/√15.
    assert f"{DEATH}: Intercept -3.69 -4.19 to -3.18" in text_of(fit)
    fit.warnings = ("Beware.",)
    assert text_of(fit).index("Warning. Beware.") < text_of(fit).index("Intercept")
    assert f"{DEATH}: 0.1" in text_of(ms.known({DEATH: 0.1}))


def test_results_are_rounded_to_their_intervals():
    draws, ensemble = np.linspace(1000.4, 2000.4, 1001), Ensemble("fit", 1001)
    one = ms.Estimate(draws, ensemble, name=ODD, notes=["Mind this."])
    assert text_of(one).endswith("1,500 1,030 to 1,980 Mind this.")
    square = draws[:, None, None] * np.ones((2, 2))
    assert text_of(
        ms.Estimate(square, ensemble, name="x", coords={"age": [60, 70], "state": ["a", "b"]})
    ).endswith("a b age 60" + " 1,500 1,030 to 1,980" * 2 + " age 70" + " 1,500 1,030 to 1,980" * 2)
    long = ms.Estimate(draws[:, None] * np.ones(500), ensemble, name="x", coords={"time": list(range(500))})
    assert "the first 60 of 500 rows" in text_of(long)


@pytest.mark.parametrize("amount", [6000, {0: 6000, 80: 0}])
def test_a_contract_and_a_life_show_their_terms(amount):
    text = text_of(ms.Contract(annuity={ODD: amount}, interest=0.03))
    assert "6,000" in text
    assert "interest 0.03" in text
    assert "at age 60" in text_of(ms.known({DEATH: 0.1}).life(state=ODD, age=60))
