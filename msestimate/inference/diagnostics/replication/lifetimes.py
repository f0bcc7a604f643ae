"""Simulating lifetimes, with the same ages at entry and the same censoring."""

from typing import Any

import numpy as np
import pandas as pd

from msestimate.core.arrays import closes_run, opens_run
from msestimate.core.errors import DataError
from msestimate.inference.diagnostics.protocols import GeneratingModel
from msestimate.inference.diagnostics.replication.panels import History, PanelSimulator
from msestimate.inference.diagnostics.replication.piecewise_rates import INSTANT
from msestimate.observations.panel.panel import Panel
from msestimate.observations.tables.lifetimes import Lifetimes


class LifetimesSimulator(PanelSimulator):
    """Lifetimes as a panel on which time is age."""

    def __init__(self, model: GeneratingModel, lives: Lifetimes, rng: np.random.Generator) -> None:
        states = model.phases.visible.states
        if len(states) != 2 or model.phases.visible.live.all():
            raise DataError("Lifetimes only tell the living from the dead. Give this model a Panel.")
        twice = np.repeat(np.arange(len(lives._row)), 2)
        ages = np.column_stack([lives._entry, np.maximum(lives._exit, lives._entry + 10 * INSTANT)]).ravel()
        died = np.column_stack([np.zeros_like(lives._died), lives._died]).ravel()
        self._others = lives._table.frame.iloc[lives._row].drop(columns=list(lives._used), errors="ignore")
        own = {"(life)": twice, "(time)": ages, "(age)": ages, "(state)": np.array(states)[died.astype(int)]}
        panel = Panel(
            self._others.iloc[twice]
            .reset_index(drop=True)
            .assign(**own, **{"(people)": lives._weight[twice]}),
            subject="(life)",
            time="(time)",
            state="(state)",
            age="(age)",
            exact=True,
            weight="(people)",
            missing=lives._missing,
        )
        super().__init__(model, panel, rng)

    def as_data(self, history: History) -> Any:
        first, last = history[opens_run(history.subject)], history[closes_run(history.subject)]
        own = {
            "(entry)": first.time,
            "(exit)": last.time,
            "(died)": self.dead[last.code],
            "(people)": self.weight,
        }
        others = self._others.iloc[self._firsts.row // 2].reset_index(drop=True)
        return Lifetimes(
            pd.concat([others, pd.DataFrame(own)], axis=1),
            entry_age="(entry)",
            exit_age="(exit)",
            died="(died)",
            weight="(people)",
            missing=self.source._missing,
        )
