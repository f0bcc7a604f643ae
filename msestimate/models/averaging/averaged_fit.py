"""The fit that `average` gives, in which each draw comes from one of several models.

A model with latent states, such as an aging model, shares only life and death with other families. Beside
them it is represented by its force of mortality.
"""

import hashlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from msestimate.actuarial.life.life import Life
from msestimate.actuarial.life.lives import Lives
from msestimate.core.arrays import Floats, Ints
from msestimate.core.clocks import CLOCKS, Clock
from msestimate.core.ensemble import Ensemble
from msestimate.core.errors import ModelError, choices, quoted
from msestimate.core.estimate import Estimate
from msestimate.core.state_graph import Graph
from msestimate.inference.fit.base import Fit
from msestimate.inference.fit.clock_arguments import clock_reading, read_holds
from msestimate.inference.fit.covariate_profiles import Table, has_states
from msestimate.inference.fit.description import Exhibit, FitDescription
from msestimate.inference.fit.protocols import Rates
from msestimate.inference.fit.saving import Datasets, Description, dataset_of
from msestimate.models.averaging.mixed_life import ForceOfMortality, Mixture, mixed_life

_ALIVE, _DEAD = "alive", "dead"  # all that is observed of a model with latent states
_CURVES_KEPT = 8


@dataclass(frozen=True)
class Models:
    """The states, transitions and variables that the models of an average have between them."""

    _graph: Graph
    variables: tuple[str, ...]
    groups: tuple[str, ...]

    @classmethod
    def of(cls, fits: Mapping[str, Fit]) -> "Models":
        latent = {name: fit.model._graph for name, fit in fits.items() if fit._has_latent_states}
        graphs = {name: fit.model._graph for name, fit in fits.items() if name not in latent}
        if not graphs:
            graphs = latent if len(set(latent.values())) == 1 else {"": Graph.of([(_ALIVE, _DEAD)])}
        (first, states), *others = ((name, graph.states) for name, graph in graphs.items())
        for name, own in others:
            if set(own) != set(states):
                raise ModelError(
                    f"Models are averaged over the same states, but {first!r} has {quoted(states)} and "
                    f"{name!r} has {quoted(own)}. Give them the same names."
                )
        transitions = [(g.states[origin], g.states[end]) for g in graphs.values() for origin, end in g.pairs]
        if latent and graphs is not latent and len(set(transitions)) > 1:
            raise ModelError(
                f"{quoted(latent)} is an aging model, which can be averaged only with models of one "
                "transition, from life to death."
            )
        clocks = {name for fit in fits.values() for name in fit._clocks}
        used = (fit._description().model.variables for fit in fits.values())
        return cls(
            next(iter(latent.values())) if graphs is latent else Graph.of(list(dict.fromkeys(transitions))),
            tuple(dict.fromkeys(name for own in used for name in own if name not in clocks)),
            tuple(dict.fromkeys(name for fit in fits.values() for name in fit.model.groups)),
        )

    @property
    def states(self) -> tuple[str, ...]:
        return self._graph.states

    @property
    def live_states(self) -> tuple[str, ...]:
        return tuple(state for state, live in zip(self.states, self._graph.live, strict=True) if live)

    @property
    def transitions(self) -> tuple[str, ...]:
        return self._graph.transitions

    @property
    def covariates(self) -> tuple[str, ...]:
        return tuple(name for name in self.variables if name not in CLOCKS)


class AveragedFit(Fit):
    """From `average`. A prediction takes the covariates of all the models, and each uses its own."""

    method = "average"
    model: Models

    def __init__(
        self, fits: Mapping[str, Fit], weights: Sequence[float], model: Ints, column: Ints, seed: int
    ) -> None:
        """Each draw is from the fit at the position `model`, in which it is `column`."""
        self.fits, self._weights, self.seed = dict(fits), np.array(weights, dtype=float), seed
        self.model, self._sources = Models.of(fits), (model, column)
        drawn, position = np.unique(model, return_inverse=True)
        self._drawn = {name: fits[name] for name in np.array(list(fits), dtype=object)[drawn]}
        self._mixture = self._mixed(position, column, self._weights[drawn])
        self._curves: dict[str, ForceOfMortality] = {}
        self.converged = all(fit.converged for fit in self._drawn.values())
        self.loglik = self._mixed_score([fit.loglik for fit in self._weighted.values()])
        self.notes = (self._heading, *self._attributed([fit.notes for fit in self._drawn.values()]))
        self.warnings = tuple(self._attributed([fit.warnings for fit in self._drawn.values()]))

    @property
    def weights(self) -> pd.Series:
        """Each model's share. They add up to one."""
        return pd.Series(self._weights, pd.Index(list(self.fits), name="model"), name="weight", copy=True)

    @property
    def aic(self) -> float:
        """It is NaN, since an average has no whole number of parameters."""
        return math.nan

    @property
    def observed(self) -> dict[str, tuple[float, float]]:
        """The range in the data of each clock that any model uses."""
        return {clock: seen for fit in self._drawn.values() for clock, seen in fit.observed.items()}

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Each model's own summary, beside its weight. Coefficients of different models are not averaged."""
        tables = {
            name: fit.summary(level).assign(weight=self.weights[name]) for name, fit in self.fits.items()
        }
        table = pd.concat(tables, names=["model", "parameter"])
        return table[["weight", *table.columns.drop("weight")]]

    def score(self, data: Any) -> float:
        """The log of the weighted mean of the models' likelihoods."""
        return self._mixed_score([fit.score(data) for fit in self._weighted.values()])

    def rates(
        self,
        *,
        age: float | Sequence[float] | None = None,
        time: float | Sequence[float] = 0,
        covariates: Mapping[str, Any] | None = None,
        groups: str | Mapping[str, str] | None = None,
        duration: float | Sequence[float] | None = None,
        clocks: Mapping[str, Any] | None = None,
        hold: Mapping[str, float | str] | None = None,
        hold_age_from: float | str | None = None,
        hold_time_from: float | str | None = None,
    ) -> Estimate:
        """As `Fit.rates`. A transition that a model lacks has the rate zero in its draws."""
        covariates, duration = self._with_clocks(covariates, clocks, duration)
        holds = read_holds(hold, hold_age_from, hold_time_from, self._clocks)
        options = self._options(covariates, groups, duration, holds)
        if (
            all(own.get("duration") is None for own in options.values())
            and len({repr(sorted(fit._phase_counts.items())) for fit in self._drawn.values()}) > 1
        ):
            raise ModelError(
                "The models differ in their phases, so give the `duration` that the rates are for."
            )
        each = [
            fit.rates(age=age, time=0 if fit._has_latent_states else time, **options[name])
            for name, fit in self._drawn.items()
        ]
        if self._is_life_and_death:
            each = [_relabelled(rates, self.model.transitions) for rates in each]
        labels = list(dict.fromkeys(label for rates in each for label in rates.coords["transition"]))
        axes = {
            dim: own
            for rates in sorted(each, key=lambda r: -len(r.coords))
            for dim, own in rates.coords.items()
        }
        coords = {dim: axes[dim] for dim in (*CLOCKS, *self._clocks, "duration") if dim in axes} | {
            "transition": labels
        }
        values = self._mixture.gathered([_on_axes(rates, coords) for rates in each])
        notes = self._notes_of([rates.notes for rates in each])
        return Estimate(values, self._ensemble, name="rates", coords=coords, notes=notes)

    def life(self, *, state: Any = None, **start: Any) -> Any:
        """As `Fit.life`. With an aging model among them, the `state` may be left out."""
        return super().life(state=self._default_state(state, start.get("covariates")), **start)

    def lives(self, profiles: Table, *, state: Any = None, **shared: Any) -> Lives:
        """A life for each row, as `Fit.lives`."""
        return super().lives(profiles, state=self._default_state(state, profiles), **shared)

    def _life(
        self,
        groups: object,
        duration: object,
        holds: Mapping[str, object],
        state: Any,
        age: Any,
        time: Any,
        covariates: Any,
    ) -> Life:
        if state is None:
            raise ModelError(f"Say which state the life starts in, as in state={self.model.states[0]!r}.")
        options, lives = self._options(covariates, groups, duration, holds), []
        for name, fit in self._drawn.items():
            if not (fit._has_latent_states and self._is_life_and_death):
                lives.append(fit.life(state=state, age=age, time=time, **options[name]))
            elif age is None:
                raise ModelError("Mortality depends on age, so give one, as in age=65.")
            else:
                years = clock_reading("age", age)
                rates = self._curve(name, fit, options[name]).from_age(years)
                lives.append(Life(replace(rates, age=years, time=clock_reading("time", time)), state))
        return mixed_life(
            lives, self.model.states, self._mixture, self._notes_of([life._notes for life in lives])
        )

    def _rates(self, covariates: object, holds: Mapping[str, object]) -> Rates:
        raise ModelError(
            "This needs the rates of one model, and an average has several. Take one of its `fits`."
        )

    def _options(
        self, covariates: Any, groups: Any, duration: object, holds: Mapping[str, object]
    ) -> dict[str, dict[str, Any]]:
        """For each model, what it takes of a prediction's arguments. Whatever no model takes is an error."""
        if covariates is not None and not hasattr(covariates, "items"):
            raise ModelError("`covariates` must be a dict such as {'sex': 'F'}.")
        given = {} if covariates is None else {str(name): value for name, value in covariates.items()}
        known = (*self.model.covariates, *self.model.groups, *self._clocks)
        for name in given:
            if name not in known:
                raise ModelError(
                    f"No model of the average has the covariate {name!r}. {choices(name, known)}"
                )
        for name in groups if isinstance(groups, Mapping) else ():
            if name not in self.model.groups:
                raise ModelError(f"No model has the group {name!r}. {choices(name, self.model.groups)}")
        if isinstance(groups, str) and not set(self.model.groups) - set(given):
            raise ModelError("No model has a group that `covariates` does not name, so leave `groups` out.")
        if duration is not None and not any(fit._phase_counts for fit in self.fits.values()):
            raise ModelError("No model has `phases`, so no rate depends on a duration. Leave `duration` out.")
        options = {}
        for name, fit in self._drawn.items():
            columns = (*fit.model.covariates, *fit.model.groups, *fit._clocks)
            own: dict[str, Any] = {
                "covariates": {c: value for c, value in given.items() if c in columns} or None
            }
            if isinstance(groups, Mapping):
                own["groups"] = {c: rule for c, rule in groups.items() if c in fit.model.groups} or None
            elif set(fit.model.groups) - set(given):
                own["groups"] = groups
            held = (*CLOCKS * fit._holds_clocks, *fit._clocks)
            own |= {"hold": {clock: at for clock, at in holds.items() if clock in held}} if held else {}
            # One model's clock of that name is another's years in a state with phases.
            spent = given.get("duration") if "duration" in self._clocks else duration
            options[name] = own | ({"duration": spent} if fit._phase_counts else {})
        return options

    def _curve(self, name: str, fit: Fit, who: Mapping[str, Any]) -> ForceOfMortality:
        key = repr((name, who))
        if key not in self._curves:
            kept = list(self._curves.items())[-_CURVES_KEPT:]
            self._curves = dict([*kept, (key, ForceOfMortality(fit, self.model._graph, **who))])
        return self._curves[key]

    def _default_state(self, state: Any, profiles: Any) -> Any:
        any_latent = any(fit._has_latent_states for fit in self.fits.values())
        if state is not None or not any_latent or has_states(profiles):
            return state
        return self.model.states[0] if self._is_life_and_death else _ALIVE

    @property
    def _clocks(self) -> Mapping[str, Clock]:
        return {name: clock for fit in self.fits.values() for name, clock in fit._clocks.items()}

    @property
    def _is_life_and_death(self) -> bool:
        """Whether models with latent states are seen only through their force of mortality."""
        return len(self.model.transitions) == 1 and any(fit._has_latent_states for fit in self.fits.values())

    @property
    def _ensemble(self) -> Ensemble:
        return self._mixture.ensemble

    def _mixed(self, model: Ints, column: Ints, weights: Floats) -> Mixture:
        """Of the models that have draws. It has an MLE if each of them has one, or is certain."""
        own = [fit._ensemble for fit in self._drawn.values()]
        has_mle = any(one.has_mle for one in own) and all(one.has_mle or one.certain for one in own)
        content = "".join(one.key for one in own).encode() + np.array([model, column], "<i8").tobytes()
        key = hashlib.sha256(content + weights.tobytes()).hexdigest()
        firsts = tuple((np.unique(model, return_index=True)[1] + has_mle).tolist())
        pooled = Ensemble(key, len(model), has_mle, delegates=firsts)
        model, column = (np.pad(part, (int(has_mle), 0)) for part in (model, column))
        return Mixture(own[0] if len(own) == 1 else pooled, model, column, weights / weights.sum())

    @property
    def _weighted(self) -> dict[str, Fit]:
        return {
            name: fit for (name, fit), weight in zip(self.fits.items(), self._weights, strict=True) if weight
        }

    def _mixed_score(self, scores: Sequence[float]) -> float:
        return float(logsumexp(np.array(scores) + np.log(self._weights[self._weights > 0])))

    @property
    def _heading(self) -> str:
        shares = ", ".join(f"{name!r} ({weight:.1%})" for name, weight in self.weights.items())
        return f"This is an average of the models {shares}."

    def _attributed(self, notes: Sequence[Sequence[str]]) -> list[str]:
        """Each note once, with whose it is unless all have it. None is left out, since some are warnings."""
        whose: dict[str, list[str]] = {}
        for name, own in zip(self._drawn, notes, strict=True):
            for note in dict.fromkeys(own):
                whose.setdefault(note, []).append(name)
        return [n if len(names) == len(notes) else f"For {quoted(names)}: {n}" for n, names in whose.items()]

    def _notes_of(self, notes: Sequence[Sequence[str]]) -> list[str]:
        return [self._heading, *self._attributed(notes)]

    def _stored(self, records: bool) -> tuple[Description, Datasets]:
        """The groups of its nth fit have names that begin with "n."."""
        model, column = self._sources
        descriptions, groups = {}, {"mixture": dataset_of(model=model, column=column)}
        for number, (name, fit) in enumerate(self.fits.items()):
            descriptions[name], own = fit._contents(records)
            groups |= {f"{number}.{key}": group for key, group in own.items()}
        average = {"fits": descriptions, "weights": self.weights.tolist(), "seed": self.seed}
        return {"average": average}, groups

    def _description(self) -> FitDescription:
        usual, each = super()._description(), [fit._description().model for fit in self.fits.values()]
        model = replace(
            usual.model,
            variables=self.model.variables,
            latent_states=any(one.latent_states for one in each),
            phased_states=tuple(dict.fromkeys(state for one in each for state in one.phased_states)),
        )
        weights = Exhibit("The models that are averaged", self.weights.to_frame)
        return replace(usual, model=model, row_name="", exhibits=(weights,))

    def __repr__(self) -> str:
        draws = np.bincount(self._sources[0], minlength=len(self.fits))
        table = self.weights.to_frame().assign(
            draws=draws, converged=[f.converged for f in self.fits.values()]
        )
        text = table.to_string(float_format="{:.4f}".format, index_names=False)
        remarks = *(f"Note: {n}" for n in self.notes[1:]), *(f"Warning: {w}" for w in self.warnings)
        return "\n".join([f"Average of {len(table)} models", text, *remarks])


def _relabelled(rates: Estimate, transitions: Sequence[str]) -> Estimate:
    if len(rates.coords["transition"]) > 1:
        return rates
    coords = rates.coords | {"transition": transitions}
    return Estimate(rates.values, rates.ensemble, name=rates.name, coords=coords, notes=rates.notes)


def _on_axes(rates: Estimate, coords: Mapping[str, Sequence[Any]]) -> Any:
    """The same along any axis that the model does not have, and zero for a transition that it lacks."""
    shape = [len(labels) if dim in rates.coords else 1 for dim, labels in coords.items()][:-1]
    values = np.zeros((len(rates.values), *map(len, coords.values())))
    places = [coords["transition"].index(label) for label in rates.coords["transition"]]
    values[..., places] = rates.values.reshape(len(values), *shape, -1)
    return values
