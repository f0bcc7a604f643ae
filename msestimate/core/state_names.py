"""How states, levels and transitions are spelt."""

import re
import unicodedata
from collections.abc import Collection, Iterable, Sequence

from msestimate.core.errors import ModelError

_WHOLE_NUMBER = re.compile(r"(-?\d+)\.0*")
_SPACES = re.compile(r"(?<!\d)[\s_]+|[\s_]+(?![\s_\d])|[\u200b\ufeff]")  # "1 2" is not "12"
_SHORT = 2  # letters in a code such as "a" or "Aa", whose case may well be meant


def name_of(value: object) -> str:
    """The name of a state or level: its text, trimmed, with accents composed and ``1.0`` as ``1``."""
    text = unicodedata.normalize("NFC", str(value).strip())
    whole = _WHOLE_NUMBER.fullmatch(text)
    return whole[1] if whole else text


def key_of(name: object) -> str:
    """What is left of a name when letter case, spaces and underscores do not count."""
    text = unicodedata.normalize("NFKC", name_of(name)).replace("İ", "i").casefold()
    return _SPACES.sub("", text)


def is_short(name: str) -> bool:
    return len(name) <= _SHORT


def namesakes(name: object, names: Iterable[str]) -> list[str]:
    """`name` itself if it is among `names`, or else those that differ from it only in case and spaces."""
    listed = list(names)
    if str(name) in listed:
        return [str(name)]
    key = key_of(name)
    return [other for other in listed if key_of(other) == key]


def spellings(
    seen: Sequence[str], named: Iterable[str], labels: Collection[str], model: Collection[str]
) -> dict[str, str]:
    """One spelling for the names of a state, for each name that has to change.

    `seen` are the names in the data, commonest first, and `named` those in options. The spelling is the
    `model`'s, or else an option's, or else the commonest. Names stay apart if the model or `labels` has two.
    """
    groups: dict[str, dict[str, None]] = {}
    for name in (*model, *labels, *named, *seen):
        groups.setdefault(key_of(name), {})[name] = None
    changes: dict[str, str] = {}
    for key, group in groups.items():
        in_model, in_labels, in_data = (sum(n in names for n in group) for names in (model, labels, seen))
        if in_model < 2 and in_labels < 2 and (in_model or in_data < 2 or not is_short(key)):
            chosen, *others = group
            changes |= dict.fromkeys(others, chosen)
    return changes


def parse_transition(text: object) -> tuple[str, str]:
    """The origin and destination of ``"a -> b"``."""
    ends = [name_of(part) for part in re.split("->|→", text)] if isinstance(text, str) else []
    if len(ends) != 2 or not all(ends) or ends[0].endswith("<"):
        raise ModelError(
            f"{text!r} is not a transition. Write one transition at a time, as 'healthy -> sick'."
        )
    if ends[0] == ends[1]:
        raise ModelError(f"{text!r} leads from a state to itself. Staying needs no transition: remove it.")
    return ends[0], ends[1]


def transition_name(text: object) -> str:
    """A transition in its one standard spelling."""
    return " -> ".join(parse_transition(text))
