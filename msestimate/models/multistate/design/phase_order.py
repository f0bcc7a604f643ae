"""The order constraint on a state's phases, which identifies their parameters.

A Coxian distribution has several parametrisations: two neighbouring phases can exchange their total rates
and, with other exit rates, give the same distribution of the stay. Exactly one of these equivalent forms has
total rates that never rise from phase to phase. The constraint applies to the rates of the average person.
"""

from dataclasses import dataclass

import numpy as np

from msestimate.core.arrays import Flags, Floats, Ints
from msestimate.models.multistate.design.design_matrix import Design


@dataclass(frozen=True)
class Ordering:
    """The constraint on one state. Its rates are by phase and exit, and the last exit is the next phase."""

    averages: Floats  # (part, parameter): the average logs of the parts of those rates
    rate: Floats  # (part, phase, exit): which rate each belongs to
    levels: Floats  # (phase, exit, parameter): the change that multiplies one rate by e
    onward: Ints  # the parameters of the transitions to the next phase

    def rates(self, coefficients: Floats) -> Floats:
        return np.tensordot(np.exp(coefficients @ self.averages.T), self.rate, axes=1)

    def holds(self, coefficients: Floats) -> Flags:
        """Whether the total rates never rise from phase to phase."""
        return np.asarray((np.diff(self.rates(coefficients).sum(axis=-1)) <= 0).all(axis=-1))

    def twin(self, coefficients: Floats) -> Floats:
        """The coefficients that meet the constraint and give the average person the same stays."""
        before = self.rates(coefficients)
        rates = before.copy()
        for _ in range(len(rates)):
            for i in range(len(rates) - 1):
                gap = rates[i + 1].sum() - rates[i].sum()
                if gap > 0:
                    leaving = np.append(rates[i, :-1], 0.0)
                    rates[i + 1] = (rates[i, -1] * rates[i + 1] + gap * leaving) / (rates[i, -1] + gap)
                    rates[i, -1] += gap
        present = before > 0
        return np.asarray(coefficients + np.log(rates[present] / before[present]) @ self.levels[present])


def orderings(design: Design, averages: Floats) -> tuple[Ordering, ...]:
    """One for each state with phases. `averages` map coefficients to each part's average log."""
    phases, graph, found = design.structure.phases, design.graph, []
    transition = design.fold.argmax(axis=1)
    # Parameters that one phase's rate has to itself are its level, and its Makeham constant's.
    own = design.placement[:, design.constant_column].T if phases.any_hidden else np.zeros(0)
    for state in design.structure.hidden.counts:
        members = np.flatnonzero(phases.state == phases.visible.states.index(state))
        parts = np.flatnonzero(np.isin(graph.origin[transition], members))
        visible_transitions = phases.visible_transition[transition[parts]]
        exits = [*dict.fromkeys(visible_transitions[visible_transitions >= 0].tolist()), -1]
        rate = np.zeros((len(parts), len(members), len(exits)))
        rate[
            np.arange(len(parts)),
            graph.origin[transition[parts]] - members[0],
            [exits.index(m) for m in visible_transitions],
        ] = 1.0
        levels = np.tensordot(rate, own[parts], axes=(0, 0))
        found.append(Ordering(averages[parts], rate, levels, levels[:-1, -1].argmax(axis=1)))
    return tuple(found)
