"""The clocks that a source of data declares, and the words that mark a clock that nobody declared."""

from collections.abc import Mapping

from msestimate.core.clocks import CLOCKS, Clock, read_clocks
from msestimate.core.errors import DataError, ModelError
from msestimate.core.state_names import name_of

STANDS_STILL = "stands still in every prediction"
FROZEN_DURATION = (
    f"This fit was saved before durations were clocks, so its 'duration' {STANDS_STILL}. If that is the time "
    "in a state, fit again with clocks={'duration': 'state'}."
)


def read_declared(given: object) -> dict[str, Clock]:
    """A source's argument `clocks=`. A set may name states that these data happen to lack."""
    kinds = given.values() if isinstance(given, Mapping) else ()
    states = [name_of(state) for kind in kinds if isinstance(kind, list | tuple) for state in kind]
    try:
        clocks = read_clocks(given, states)
    except ModelError as fault:
        raise DataError(str(fault)) from None
    return {name: clock for name, clock in clocks.items() if name not in CLOCKS}
