"""The kinds of model that a study fits or takes from published figures. A new one is a line here."""

import hashlib
import json
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from msestimate.core.errors import choices
from msestimate.core.version import __version__
from msestimate.inference.diagnostics.runner import Effort
from msestimate.inference.fit.base import Fit
from msestimate.inference.intervals.bootstrap_record import PARAMETRIC, SUBJECTS
from msestimate.inference.refitting import made_from
from msestimate.inference.settings import whole_number
from msestimate.models.aging.model import PhaseTypeAging
from msestimate.models.averaging.average import average, read_weights
from msestimate.models.multistate.mle.likelihood_fit import LikelihoodFit
from msestimate.models.multistate.model import MultiState
from msestimate.models.published.calibration.calibrate import calibrate
from msestimate.models.published.known_rates import known
from msestimate.models.published.life_tables import life_table, rate_table
from msestimate.models.published.mortality_split import split_mortality
from msestimate.models.published.transition_matrix import transition_matrix
from msestimate.study.errors import Problems, StudyError
from msestimate.study.file.available_results import FIT, MORTALITY_CURVE
from msestimate.study.file.key_validation import Keys, checked, chosen, keys_of, optional, switch, table_of
from msestimate.study.file.python_arguments import Ask, Inputs, Menu, read_call
from msestimate.study.file.sources import Source
from msestimate.study.file.standard_tables import read_standard_tables

# Each is a method of the model.
METHODS = {"bayes": "sample", "mle": "fit", "prior": "sample_prior", "laplace": "sample"}
_OF_CHAINS = ("tune", "chains", "target_accept", "sampler")  # which Laplace's approximation lacks
FILLED_IN = ("data", "executor", "progress")  # arguments of a bootstrap, a check or a comparison
_FOR_ANY_METHOD = ("seed", "family")  # `draws` means something else to each
_SHORT_FOR_FIT = {"family": str, "size": float}  # options of fitting that a model's table may hold
_GIVEN = optional(given=str | dict[str, float])


@dataclass(frozen=True)
class Kind:
    make: Callable[..., Any]  # a model; or the fit itself, if there is no `model_class`
    # Its methods fit it to data. `_unfitted(data, method, options)` raises what they would, without fitting.
    model_class: Any = None
    menu: Menu = FIT


KINDS: dict[str, Kind] = {
    "multistate": Kind(MultiState, MultiState),
    "lin-liu": Kind(partial(PhaseTypeAging, "lin-liu"), PhaseTypeAging, MORTALITY_CURVE),
    "reduced": Kind(partial(PhaseTypeAging, "reduced"), PhaseTypeAging, MORTALITY_CURVE),
    "known": Kind(known),
    "life_table": Kind(life_table),
    "rate_table": Kind(rate_table),
    "transition_matrix": Kind(transition_matrix),
    "calibrate": Kind(calibrate),
    "split_mortality": Kind(split_mortality),
    "average": Kind(average),
}
AGING_KINDS = [name for name, kind in KINDS.items() if kind.model_class is PhaseTypeAging]


@dataclass(frozen=True)
class Model:
    """A table of `models`."""

    kind: Kind
    arguments: dict[str, Any]
    asks: tuple[Ask, ...]
    identity: Any  # its own table, as plain JSON
    uses: dict[str, str] = field(default_factory=dict)  # the arguments that are other models' fits
    model: Any = None  # with `method`, `options` and `sources`, if it is fitted to data
    method: str = ""
    options: dict[str, Any] = field(default_factory=dict)
    sources: tuple[Source, ...] = ()
    bootstrap: dict[str, Any] | None = None  # its arguments
    check: dict[str, Any] | None = None  # the same; None if the model is not checked

    @property
    def is_estimated(self) -> bool:
        """From data, so that it can be checked against them and compared."""
        return self.model is not None and self.method != "prior"

    @property
    def is_average(self) -> bool:
        return self.kind.make is average

    @property
    def _options_in_python(self) -> dict[str, Any]:
        return self.options | ({"method": "laplace"} if self.method == "laplace" else {})

    @property
    def data(self) -> Any:
        return self.sources[0].data if len(self.sources) == 1 else [source.data for source in self.sources]

    def fit(self, others: Mapping[str, Fit], **changes: Any) -> Fit:
        found: Fit
        if self.model is not None:
            found = getattr(self.model, METHODS[self.method])(self.data, **self._options_in_python)
        elif self.is_average:
            found = average({name: others[name] for name in self.uses}, **self.arguments)
        else:
            used = {argument: others[name] for argument, name in self.uses.items()}
            found = self.kind.make(**self.arguments | used | changes)
        return found

    def quiet(self) -> "Model":
        """The same without a sampler's progress bar."""
        sampled = self.method in ("bayes", "laplace")
        return replace(self, options=self.options | {"progress": False}) if sampled else self

    def with_data(self, fit: Fit) -> Fit:
        """A fit from a file has no data, and one from a worker has a copy. Either gets the study's."""
        options = {name: value for name, value in self._options_in_python.items() if name != "progress"}
        return made_from(fit, self.data, **options) if self.is_estimated else fit

    def fingerprint(self, models: Mapping[str, "Model"]) -> str:
        """Of everything that the fit depends on."""
        options = {name: self.options[name] for name in sorted(self.options) if name != "progress"}
        options |= {} if self.bootstrap is None else {"bootstrap": sorted(self.bootstrap.items())}
        data = [source.identity for source in self.sources]
        used = [models[name].fingerprint(models) for name in self.uses.values()]
        text = json.dumps([__version__, self.identity, self.method, options, data, used], default=str)
        return hashlib.sha256(text.encode()).hexdigest()


def read_fitting(
    given: Any, shared: Mapping[str, Any] | None = None, model: Any = MultiState
) -> dict[str, Any]:
    """[fit], or a model's own table `fit` over the `shared` one."""
    table, shared = table_of(given), dict(shared or {})
    usual = shared.pop("method", "bayes")
    keys = _fitting_keys(model)
    method = chosen(table, "method", keys, default=usual)
    problems = Problems()
    for name in [name for name in table if name not in keys[method]]:
        if owners := " or ".join(f'"{other}"' for other in keys if name in keys[other]):
            problems.add(f"`{name}` applies only to method = {owners}. Remove it, or change the method.")
            del table[name]
    with problems.within():
        checked(table, optional(method=str) | keys[method])
    with problems.within("bootstrap"):
        _read_bootstrap(table.get("bootstrap", False))
    problems.tell()
    kept = [name for name in shared if name in keys[method] and (method == usual or name in _FOR_ANY_METHOD)]
    return {"method": method, **{name: shared[name] for name in kept}, **table}


def read_check(given: Any) -> dict[str, Any] | None:
    """[check], or a model's own `check`."""
    arguments = switch(given, Fit.check, ["results", *FILLED_IN])
    if arguments:
        Effort.of(**{"level": 0.05} | {name: value for name, value in arguments.items() if name != "by"})
    return arguments


def _fitting_keys(model: Any) -> dict[str, Keys]:
    """For each method that this class of model offers."""
    calls = {name: getattr(model, call) for name, call in METHODS.items() if hasattr(model, call)}
    keys = {name: keys_of(call, without=["data", "method", "executor"]) for name, call in calls.items()}
    keys["mle"] |= optional(bootstrap=bool | int | dict[str, Any])
    keys["laplace"] = {name: it for name, it in keys["bayes"].items() if name not in _OF_CHAINS}
    if "method" not in keys_of(model.sample):
        del keys["laplace"]
    return keys


def _read_bootstrap(given: Any) -> dict[str, Any] | None:
    """A number is short for `n`."""
    arguments = switch({"n": given} if type(given) is int else given, LikelihoodFit.bootstrap, FILLED_IN)
    if arguments:
        whole_number(arguments.get("n"), "n", 2, 2, 100_000)
        chosen(dict(arguments), "kind", (SUBJECTS, PARAMETRIC), default=SUBJECTS)
    return arguments


def read_model(
    given: Any, inputs: Inputs, fitting: Mapping[str, Any], sources: list[Source] | None, earlier: list[str]
) -> Model:
    """`sources` is None if the data could not be read. `earlier` names the models above this one."""
    table = table_of(given)
    kind_name = chosen(table, "kind", KINDS, default="multistate")
    kind = KINDS[kind_name]
    keys = keys_of(kind.make)
    if kind_name in AGING_KINDS and "given" in table:
        kind, keys = Kind(partial(_given, kind.make), menu=kind.menu), keys | _GIVEN
    if kind.model_class:
        return _to_be_fitted(kind_name, table, keys, inputs, fitting, sources)
    if kind.make is average:
        return _to_be_averaged(table, keys, inputs, earlier)
    uses = {name: value["model"] for name, value in table.items() if _is_reference(value)}
    _check_are_above(uses.values(), earlier)
    keys |= optional(**{name: Any for name in uses if name in keys})
    arguments, asks = read_call(table, keys, inputs, kind.menu)
    return Model(kind, arguments, asks, _identity(kind_name, table, [*keys, "file"], inputs), uses)


def _check_are_above(names: Iterable[str], earlier: list[str]) -> None:
    for name in names:
        if name not in earlier:
            raise StudyError(f"There is no model {name!r} above this one. {choices(name, earlier)}")


def _to_be_averaged(table: dict[str, Any], keys: Keys, inputs: Inputs, earlier: list[str]) -> Model:
    """Without `fits`, it takes every model above it."""
    keys = {"seed": keys["seed"]} | optional(fits=list[str], weights=str | dict[str, float])
    arguments, asks = read_call(table, keys, inputs, FIT)
    names = list(dict.fromkeys(arguments.pop("fits", earlier)))
    _check_are_above(names, earlier)
    if len(names) < 2:
        raise StudyError("An average needs two or more `fits`: the names of models above this one.")
    read_weights(names, arguments.get("weights", "equal"))
    return Model(KINDS["average"], arguments, asks, ["average", arguments], {name: name for name in names})


def _given(make: Callable[..., PhaseTypeAging], given: Any, **arguments: Any) -> Fit:
    return make(**arguments).given(given)


def _to_be_fitted(
    kind_name: str,
    table: dict[str, Any],
    keys: Keys,
    inputs: Inputs,
    fitting: Mapping[str, Any],
    sources: list[Source] | None,
) -> Model:
    kind, problems = KINDS[kind_name], Problems()
    short = {name: it for name, it in _SHORT_FOR_FIT.items() if name in keys_of(kind.model_class.fit)}
    with problems.within():
        own = optional(fit=Any, check=Any, data=str | list[str], **short)
        offered = _GIVEN if kind_name in AGING_KINDS else {}  # so that a misspelling finds it
        arguments, asks = read_call(table, keys | own | offered, inputs, kind.menu)
        arguments = {name: value for name, value in arguments.items() if name not in own}
        for role in (role for role in ("base", "background") if role in arguments):
            with problems.within(role):
                arguments[role] = read_standard_tables(arguments[role], inputs)
        problems.tell()
        model = kind.make(**arguments)
        used = () if sources is None else _chosen_sources(table.get("data"), sources)
    with problems.within("fit"):
        here, outside = table_of(table.get("fit", {})), {name: table[name] for name in short if name in table}
        for name in set(here) & set(outside):
            raise StudyError(f"`{name}` is given both here and in the model's table. Keep one.")
        options = read_fitting(outside | here, fitting, kind.model_class)
    problems.tell()
    identity = _identity(kind_name, table, list(keys), inputs)
    method, bootstrap = options.pop("method"), _read_bootstrap(options.pop("bootstrap", False))
    return Model(kind, arguments, asks, identity, {}, model, method, options, used, bootstrap)


def _chosen_sources(wanted: str | list[str] | None, sources: list[Source]) -> tuple[Source, ...]:
    if not sources:
        published = ", ".join(
            f'"{name}"' for name, kind in KINDS.items() if not kind.model_class and kind.make is not average
        )
        raise StudyError(
            f"This model is fitted to data. Add [data], or give it a `kind` that needs none: {published}. "
            "An aging model needs none if its parameters are `given`."
        )
    if wanted is None:
        return tuple(sources)
    names = [wanted] if isinstance(wanted, str) else wanted
    for name in names or [""]:
        if name not in (valid := [source.name for source in sources]):
            raise StudyError(f"`data` names no source {name!r}. {choices(name, valid)}")
    return tuple(source for source in sources if source.name in names)


def _is_reference(value: Any) -> bool:
    return isinstance(value, dict) and list(value) == ["model"] and isinstance(value["model"], str)


def _identity(kind: str, table: dict[str, Any], keys: list[str], inputs: Inputs) -> Any:
    return [kind, inputs.digests({name: table[name] for name in keys if name in table})]
