import io
from itertools import combinations, pairwise

import pytest
from matplotlib.figure import Figure
from matplotlib.text import Annotation

import msestimate as ms

from studies import ODD


def drawn(model):
    figure = Figure(figsize=(5.2, 2.9), layout="constrained")
    ax = figure.subplots()
    assert model._description().diagram.plot(ax) is ax
    figure.savefig(io.BytesIO(), format="svg")
    boxes = [text for text in ax.texts if not isinstance(text, Annotation)]
    names = {box.get_position(): " ".join(box.get_text().replace("\\$", "$").split()) for box in boxes}
    arrows = [f"{names[it.xyann]} -> {names[it.xy]}" for it in ax.texts if isinstance(it, Annotation)]
    return boxes, arrows


@pytest.mark.parametrize("n", [1, 3, 5, 11])
def test_every_transition_is_an_arrow_and_no_two_states_overlap(n):
    live = [ODD, *(f"care level {i}" for i in range(1, n))]
    between = [f"{a} -> {b}" for pair in pairwise(live) for a, b in (pair, pair[::-1])]
    model = ms.MultiState([*between, *(f"{state} -> dead" for state in live)])
    boxes, arrows = drawn(model)
    assert arrows == list(model.transitions)
    frames = [box.get_bbox_patch().get_window_extent() for box in boxes]
    assert not any(a.overlaps(b) for a, b in combinations(frames, 2))


def test_a_few_states_stand_for_those_of_an_aging_model():
    assert drawn(ms.PhaseTypeAging("reduced"))[1][:4] == ["1 -> 2", "2 -> …", "… -> 200", "1 -> dead"]
