"""Objects that users receive, and that the package does not name, keep the members of earlier releases.

`released_members.json` has each member's arguments as the first release with that object offered them.
"""

import inspect
import json
from pathlib import Path

import pytest

import msestimate as ms

SAVED = Path(__file__).parent / "storage" / "saved"
RELEASED = json.loads(Path(__file__).with_name("released_members.json").read_text())


def received(kind):
    if kind == "illness cost":
        return ms.Chain({"ill -> dead": 0.1}).cost({"ill -> ill": 1}, state="ill")
    return ms.load(SAVED / f"format2-{kind}.nc")


def members_of(thing):
    """The arguments of each public method, in order, and None for any other member."""
    found = {}
    for name in dir(thing):
        if not name.startswith("_"):
            is_method = inspect.isfunction(inspect.getattr_static(thing, name))
            found[name] = list(inspect.signature(getattr(thing, name)).parameters) if is_method else None
    return found


@pytest.mark.parametrize("kind", RELEASED)
def test_released_members_and_their_arguments_remain(kind):
    now = members_of(received(kind))
    assert [name for name in RELEASED[kind] if name not in now] == []
    for name, arguments in RELEASED[kind].items():
        assert [one for one in now[name] or () if one in (arguments or ())] == (arguments or []), name
