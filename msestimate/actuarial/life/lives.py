"""`Lives`: several lives under one fit, whose results are found together."""

import inspect
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import reduce, wraps
from itertools import product
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from msestimate.actuarial.life.life import Life
from msestimate.actuarial.life.stacked_results import stacked
from msestimate.actuarial.process.risk_classes import RiskClass
from msestimate.core.arguments import is_number
from msestimate.core.arrays import Floats
from msestimate.core.errors import ModelError, choices, quoted
from msestimate.core.estimate import Estimate, paired, source_of
from msestimate.core.result_axes import Coords, locate, position, shown

T = TypeVar("T")

PROFILE = "profile"  # the axis of lives that are named, or are the rows of a table


class Lives:
    """Lives under one fit: from `fit.life(age=[...])`, `fit.lives(table)`, or `Lives({name: life})`.

    Every method of `Life` that returns an `Estimate` is a method here too, with the same arguments, and
    its result has the axes of the lives in front. `lives[label]` is one `Life`.
    """

    def __init__(self, lives: Mapping[str, Life]) -> None:
        if not (
            isinstance(lives, Mapping) and lives and all(isinstance(one, Life) for one in lives.values())
        ):
            raise ModelError("Lives takes a name for each life, as in {'now': life, 'treated': scenario}.")
        self._fill(list(lives.values()), {PROFILE: list(map(str, lives))}, None)

    @classmethod
    def _of(cls, lives: Sequence[Life], coords: Coords, weights: Any = None) -> "Lives":
        """`lives` run over `coords` with the last axis fastest."""
        many = cls.__new__(cls)
        many._fill(lives, coords, weights)
        return many

    def _fill(self, lives: Sequence[Life], coords: Coords, weights: Any) -> None:
        self._lives = tuple(lives)
        self.coords = {dim: list(labels) for dim, labels in coords.items()}
        self._ensemble = reduce(paired, (life._ensemble for life in lives))
        self._weights = np.ones(len(lives)) if weights is None else self._listed(weights)

    def average(self, weights: Sequence[float] | Mapping[Any, float] | Floats | None = None) -> Life:
        """One person taken at random from these lives, so that results are those of the whole cohort.

        `weights` are counts or shares, in the order of the lives or as {label: weight}. By default they are
        those of the table, or else equal. A premium or a prevalence is then the cohort's own ratio of
        totals, which is not the mean of each life's ratio.
        """
        shares = self._weights if weights is None else self._listed(weights)
        first = self._lives[0]
        if any(
            life._phases.hidden != first._phases.hidden or life._ensemble != first._ensemble
            for life in self._lives
        ):
            raise ModelError(
                "Only lives with the same states and draws can be averaged. Use one fit for all."
            )
        totals: dict[Life, float] = {}
        for life, share in zip(self._lives, (shares / shares.sum()).tolist(), strict=True):
            totals[life] = totals.get(life, 0.0) + share
        risk_classes: list[RiskClass] = [
            replace(risk_class, weight=risk_class.weight * share)
            for life, share in totals.items()
            for risk_class in life._risk_classes
            if share
        ]
        return Life._of(risk_classes)

    def scenario(self, scale: Any, **limits: Any) -> "Lives":
        """The same lives, each changed as by `Life.scenario`."""
        return Lives._of(self._each(lambda life: life.scenario(scale, **limits)), self.coords, self._weights)

    def map(self, question: Callable[[Life], Estimate]) -> Estimate:
        """Any result of one life, for all of them: `lives.map(lambda life: life.npv(cover).std())`."""
        results = self._each(question)
        if not all(isinstance(result, Estimate) for result in results):
            raise ModelError(f"The function must return an Estimate, not a {type(results[0]).__name__}.")
        return stacked(results, self.coords, names_of(self.coords))

    def __getitem__(self, key: object) -> "Life | Lives":
        coords, places = dict(self.coords), np.arange(len(self)).reshape(self._shape)
        for label in key if isinstance(key, tuple) else (key,):
            dim, found = locate(label, coords)
            places = np.asarray(places.take(found, axis=list(coords).index(dim)))
            del coords[dim]
        lives = [self._lives[place] for place in places.ravel()]
        return Lives._of(lives, coords, self._weights[places.ravel()]) if coords else lives[0]

    def __iter__(self) -> Iterator[Life]:
        return iter(self._lives)

    def __len__(self) -> int:
        return len(self._lives)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(Life, name):
            public = [known for known in dir(type(self)) if not known.startswith("_")]
            raise AttributeError(f"Lives has no attribute {name!r}. {choices(name, public)}")
        first = ", ".join(repr(labels[0]) for labels in self.coords.values())
        raise AttributeError(
            f"`{name}` belongs to one life. Pick one, as in lives[{first}], take the whole cohort with "
            "lives.average(), or give lives.map() a function from a life to an Estimate."
        )

    def __repr__(self) -> str:
        axes = [f"  {dim}: {quoted(map(shown, labels), most=12)}" for dim, labels in self.coords.items()]
        lives = "1 life" if len(self) == 1 else f"{len(self):,} lives"
        return "\n".join([f"{lives} ({source_of(self._ensemble)})", *axes])

    @property
    def _shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.coords.values()))

    def _each(self, function: Callable[[Life], T]) -> list[T]:
        """The result for each life. Equal rows of a table are one life, which is valued once."""
        results: dict[Life, T] = {}
        for life, who in zip(self._lives, names_of(self.coords), strict=True):
            if life not in results:
                try:
                    results[life] = function(life)
                except ModelError as error:
                    raise type(error)(f"For {who}: {error}") from None
        return [results[life] for life in self._lives]

    def _listed(self, weights: Any) -> Floats:
        """A weight for each life, in their order."""
        if isinstance(weights, pd.Series) and not self._in_row_order(weights):
            weights = weights.to_dict()
        if isinstance(weights, Mapping):
            weights = self._by_label(weights)
        given = np.asarray(weights, dtype=object)
        if given.shape not in (self._shape, (len(self),)):
            raise ModelError(
                f"There must be one weight for each of the {len(self):,} lives, not {given.size}."
            )
        for who, weight in zip(names_of(self.coords), given.ravel(), strict=True):
            if not (is_number(weight) and 0 <= weight < math.inf):
                raise ModelError(f"A weight is a finite number from 0, but that of {who} is {weight!r}.")
        if not given.any():
            raise ModelError("Every weight is zero. Give at least one life a weight above zero.")
        return given.ravel().astype(float)

    def _in_row_order(self, weights: pd.Series) -> bool:
        """Whether a series is a column of a table, rather than counts by label in an order of their own."""
        if list(self.coords) != [PROFILE]:
            return isinstance(weights.index, pd.RangeIndex)
        return position(weights.index[0], self.coords[PROFILE]) is None

    def _by_label(self, weights: Mapping[Any, Any]) -> Floats:
        table = np.full(self._shape, None)
        for key, weight in weights.items():
            labels = key if isinstance(key, tuple) else (key,)
            if len(labels) != len(self.coords):
                raise ModelError(
                    f"A key of `weights` has a label for each of {quoted(self.coords)}: not {key!r}."
                )
            axes = zip(labels, self.coords, strict=True)
            table[tuple(locate(label, {dim: self.coords[dim]})[1] for label, dim in axes)] = weight
        return table


def names_of(coords: Coords) -> list[str]:
    """Each life in words, with the last axis fastest."""
    axes = [
        [shown(label) if dim == PROFILE else f"{dim} {shown(label)}" for label in labels]
        for dim, labels in coords.items()
    ]
    return [", ".join(words) for words in product(*axes)]


def _for_all(name: str, method: Callable[..., Estimate]) -> Callable[..., Estimate]:
    @wraps(method)
    def for_each(self: Lives, *arguments: Any, **options: Any) -> Estimate:
        return self.map(lambda life: getattr(life, name)(*arguments, **options))

    for_each.__qualname__ = f"Lives.{name}"
    return for_each


# Real methods, so that `help`, `dir` and completion find them, and a new method needs no line here.
for _name, _method in inspect.getmembers(Life, inspect.isfunction):
    if not _name.startswith("_") and inspect.signature(_method).return_annotation in (Estimate, "Estimate"):
        setattr(Lives, _name, _for_all(_name, _method))
