"""How states, levels and transitions are spelt."""

import re
import unicodedata

from msestimate.errors import ModelError

_WHOLE_NUMBER = re.compile(r"(-?\d+)\.0*")


def name_of(value: object) -> str:
    """The name of a state or level: its text, trimmed, with accents composed and ``1.0`` as ``1``."""
    text = unicodedata.normalize("NFC", str(value).strip())
    whole = _WHOLE_NUMBER.fullmatch(text)
    return whole[1] if whole else text


def parse_transition(text: object) -> tuple[str, str]:
    """The origin and destination of ``"a -> b"``."""
    ends = [name_of(part) for part in re.split("->|→", text)] if isinstance(text, str) else []
    if len(ends) != 2 or not all(ends) or ends[0].endswith("<"):
        raise ModelError(f"{text!r} is not a transition. Write one move at a time, as 'healthy -> sick'.")
    if ends[0] == ends[1]:
        raise ModelError(f"{text!r} leads from a state to itself. Staying needs no transition: remove it.")
    return ends[0], ends[1]


def transition_name(text: object) -> str:
    """A transition in its one standard spelling."""
    return " -> ".join(parse_transition(text))
