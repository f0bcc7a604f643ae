"""A simulated outcome gives the same likelihood directly as through the data that it makes."""

import numpy as np
import pandas as pd
import pytest

import msestimate as ms
from msestimate.inference.diagnostics.replication.replicated_data import simulator_of
from msestimate.models.multistate.likelihood.likelihood import Likelihood
from msestimate.models.multistate.replication.replicate_model_data import with_outcome

import misfits
from misfits import RATES


def awkward_panel():
    frame = misfits.panel(150, 2, errors=0.05, coded=0.1)
    frame["x"] += frame["time"] > 2
    updates = frame.query("time == 0 and subject % 3 == 0").assign(time=0.001, state=None, x=2)
    frame = pd.concat([frame, updates], ignore_index=True).assign(n=lambda rows: 1 + rows["subject"] % 2)
    frame["sure"], frame["time"] = (frame["time"] == 0) & (frame["subject"] % 4 == 0), 12 * frame["time"]
    options = {"censored": {"alive": ["H", "S"]}, "weight": "n", "certain": "sure", "unit": "months"}
    return ms.Panel(frame, exact_entry=["D"], **options)


@pytest.mark.parametrize(
    "hidden", [{}, {"misclassified": {"H -> S": 0.05, "S -> H": 0.1}}, {"phases": {"S": 2}}]
)
def test_the_quick_reading_of_a_replicate_is_the_reading_of_its_panel(hidden):
    panel, rng = awkward_panel(), np.random.default_rng(1)
    model = ms.MultiState(dict.fromkeys(RATES, "~ 1") | {"H -> S": "~ x + bands(age, [60])"}, **hidden)
    fit = model.sample_prior(panel, seed=1, draws=10)
    cohort, observed = simulator_of(fit, panel, rng), Likelihood.under(fit._design, panel).model_data
    for history, data in ((cohort.observed, panel), (cohort.simulate(rng, None), None)):
        quick = Likelihood(fit._design, with_outcome(fit._design.structure, observed, cohort, history)).value(
            fit._centre
        )
        full = Likelihood.under(fit._design, data or cohort.as_data(history)).value(fit._centre)
        assert quick == pytest.approx(full, rel=1e-9)
