"""A study file, read into the objects that it stands for."""

import hashlib
import tomllib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from msestimate.actuarial.contract import Contract
from msestimate.inference.fit import Fit
from msestimate.models.multistate import MultiState
from msestimate.observations.names import name_of
from msestimate.observations.panel import Panel
from msestimate.report.doubts import Doubts
from msestimate.study.file_names import check_model_names
from msestimate.study.keys import checked, chosen, key, keys_of, shown, table_of
from msestimate.study.mistakes import StudyError, within

T = TypeVar("T")

_SECTIONS = ("data", "models", "fit", "lives", "contracts")
_METHODS: dict[str, Callable[..., Any]] = {"bayes": MultiState.sample, "mle": MultiState.fit}


@dataclass(frozen=True)
class Person:
    """A table of `lives`."""

    start: dict[str, Any]  # the arguments of `Fit.life`, with the covariates of every model
    horizon: float | None

    def start_for(self, model: MultiState) -> dict[str, Any]:
        """The arguments with only the covariates that this model uses."""
        given = self.start.get("covariates", {})
        used = {name: value for name, value in given.items() if name in model.covariates}
        return {**self.start, "covariates": used}


@dataclass(frozen=True)
class Cover:
    """A table of `contracts`."""

    contract: Contract
    terms: dict[str, Any]  # its arguments
    warnings: tuple[str, ...]  # about those


@dataclass(frozen=True)
class Study:
    path: Path
    text: str
    title: str
    description: str
    data: Panel
    data_file: Path
    data_sha256: str
    models: dict[str, MultiState]
    method: str
    options: dict[str, Any]  # of `MultiState.fit` or `MultiState.sample`
    lives: dict[str, Person]
    contracts: dict[str, Cover]


def read_study(path: Path) -> Study:
    """Read a study and its data. Each table is checked alone; `check_study` checks them together."""
    text = _read_text(path)
    keys = {name: key(name, Any, required=name in ("data", "models")) for name in _SECTIONS}
    with within(str(path)):
        top = checked(_parse(text), {**keys, **{name: key(name, str) for name in ("title", "description")}})
    models = _named("models", top, _model)
    if not models:
        raise StudyError(
            "[models]: A study needs a model. Add one, under a heading such as [models.constant]."
        )
    check_model_names(models)
    with within("[fit]"):
        method, options = _fitting(top.get("fit", {}))
    lives, contracts = _named("lives", top, _person), _named("contracts", top, _cover)
    with within("[data]"):
        data_file, data = _data(top["data"], path.parent)
    return Study(
        path=path,
        text=text,
        title=top.get("title", path.stem),
        description=top.get("description", "").strip(),
        data=data,
        data_file=data_file,
        data_sha256=hashlib.sha256(data_file.read_bytes()).hexdigest(),
        models=models,
        method=method,
        options=options,
        lives=lives,
        contracts=contracts,
    )


def _read_text(path: Path) -> str:
    try:
        # Windows editors put a byte-order mark first, which is not TOML.
        return path.read_text(encoding="utf-8-sig")
    except OSError as error:
        raise StudyError(f"Cannot read the study file {path}: {error.strerror}. Check the path.") from None
    except UnicodeDecodeError:
        raise StudyError(f"{path} is not text in UTF-8. Give a study file, saved as UTF-8.") from None


def _parse(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise StudyError(
            f"This is not valid TOML: {error}. Give each key once, put text and transitions in quotes, and "
            "write numbers without commas or % and paths with /."
        ) from None


def _named(section: str, top: dict[str, Any], read: Callable[[Any], T]) -> dict[str, T]:
    """Each table of a section whose tables have names, such as ``[lives.new_patient]``."""
    with within(f"[{section}]"):
        tables = table_of(top.get(section, {}))
    found = {}
    for name, table in tables.items():
        if not name.strip() or not isinstance(table, dict):
            raise StudyError(
                f"[{section}]: Each entry needs a heading with its name, such as [{section}.first], "
                f"but {name!r} is {shown(table)}."
            )
        with within(f"[{section}.{name}]"):
            found[name] = read(table)
    return found


def _data(table: Any, folder: Path) -> tuple[Path, Panel]:
    table = table_of(table)
    chosen(table, "kind", ["panel"], default="panel")
    keys = {"kind": key("kind", str), "file": key("file", str, required=True)}
    arguments = checked(table, keys | keys_of(Panel, without=["source"]))
    file = folder / arguments.pop("file")
    return file, Panel(file, **arguments)


def _model(table: Any) -> MultiState:
    return MultiState(**checked(table, keys_of(MultiState)))


def _fitting(table: Any) -> tuple[str, dict[str, Any]]:
    table = table_of(table)
    method = chosen(table, "method", _METHODS, default="bayes")
    keys = {name: keys_of(call, without=["data"]) for name, call in _METHODS.items()}
    if misplaced := [name for name in table if name in keys["bayes"] and name not in keys[method]]:
        raise StudyError(
            f'`{misplaced[0]}` applies only to method = "bayes". Remove it, or change the method.'
        )
    return method, checked(table, {"method": key("method", str), **keys[method]})


def _person(table: Any) -> Person:
    # The signature allows any value for a covariate, and would let a mistake through.
    own = [
        key("covariates", dict[str, str | bool | float]),
        key("horizon", float),
    ]
    start = checked(table, keys_of(Fit.life) | {parameter.name: parameter for parameter in own})
    horizon = start.pop("horizon", None)
    if horizon is not None and horizon <= 0:
        raise StudyError(
            f"`horizon` must be a positive number of years, not {horizon}. For life, leave it out."
        )
    if not isinstance(start["state"], dict):
        start["state"] = name_of(start["state"])
    return Person(start, horizon)


def _cover(table: dict[str, Any]) -> Cover:
    terms, doubts = checked(table, keys_of(Contract)), Doubts()
    with doubts.about(""):
        contract = Contract(**terms)
    if contract.premium_term and not contract.premium_states:
        raise StudyError("`premium_term` needs `premium_states`. Add them, or remove it.")
    return Cover(contract, terms, doubts.messages)
