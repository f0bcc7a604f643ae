"""One person's future under every draw of a fit."""

from collections.abc import Mapping, Sequence
from typing import Any

from msestimate.actuarial.estimate import source_of
from msestimate.actuarial.health import HealthQuestions
from msestimate.actuarial.inputs import starting_mix
from msestimate.actuarial.intensities import Intensities
from msestimate.actuarial.money import MoneyQuestions
from msestimate.actuarial.strands import Strand, Stranded
from msestimate.errors import quoted


class Life(HealthQuestions, MoneyQuestions):
    """A person who starts in `state`: a name, or {name: probability}. Get one from `fit.life(...)`.

    Times, horizons and terms are years since that start. In the formulas, pⱼ(t) is the probability of
    being in state j after t years, qⱼₖ(t) the rate from j to k, and v(t) the discount factor.
    """

    def __init__(self, intensities: Intensities, state: str | int | Mapping[Any, float]) -> None:
        super().__init__([Strand(intensities, starting_mix(intensities.graph, state))])

    @classmethod
    def _of(cls, strands: Sequence[Strand]) -> "Life":
        life = cls.__new__(cls)
        Stranded.__init__(life, strands)
        return life

    def __repr__(self) -> str:
        shares = {state: share for state, share in zip(self.states, self._start, strict=True) if share}
        mix = ", ".join(f"{state!r} ({share:.1%})" for state, share in shares.items())
        source = source_of(self._intensities.ensemble)
        return f"Life starting in {mix if len(shares) > 1 else quoted(shares)} ({source})"
