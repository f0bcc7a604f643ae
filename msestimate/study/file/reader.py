"""A study file, read into the objects that it stands for."""

import re
import tomllib
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from msestimate.core.errors import choices, quoted
from msestimate.inference.comparison.compare import compare
from msestimate.inference.comparison.cross_validation import cross_validate
from msestimate.study.errors import Problems, StudyError, within
from msestimate.study.file.key_validation import checked, optional, shown, switch, table_of
from msestimate.study.file.models import FILLED_IN, read_check, read_fitting, read_model
from msestimate.study.file.plan import Study
from msestimate.study.file.python_arguments import Inputs
from msestimate.study.file.sources import read_source
from msestimate.study.file.valuation_sections import SECTIONS, Context, UnreadError
from msestimate.study.warning_log import WarningLog

_TOP = optional(title=str, description=str, scheduler=str)
_TOP |= optional(
    **dict.fromkeys(["data", "models", "fit", "check", "compare", "cross_validate", *SECTIONS], Any)
)
_SAFE = re.compile(r"\w[\w .+-]{0,49}")
_WINDOWS_DEVICE = re.compile(r"(con|prn|aux|nul|com\d|lpt\d) *(\..*)?", re.IGNORECASE)


def read_tables(path: Path, text: str | None, problems: Problems) -> tuple[Study, bool]:
    """The study without any faulty tables, whose mistakes go to `problems`; and whether it has every model.

    Each table is checked alone. `text` is the content of a file that is not yet written.
    """
    text = _read_text(path) if text is None else text
    with within(str(path)):
        top = _parse(text)
    with problems.within(str(path)):
        checked(top, _TOP)
    title, description = str(top.get("title", path.stem)), str(top.get("description", "")).strip()
    study = Study(path, text, title, description, Inputs(path.parent), top.get("scheduler"))
    _read_models(study, top, problems, has_data=_read_data(study, top, problems))
    study = _with_comparisons(study, top, problems)
    context = Context(study.inputs, top, {section: getattr(study, section) for section in SECTIONS})
    for section, read in SECTIONS.items():
        for name, table in _named(section, top, problems):
            log = WarningLog()
            with problems.within(f"[{section}.{name}]"), suppress(UnreadError), log.about(""):
                getattr(study, section)[name] = read(table, context)
            place = f"{section.removesuffix('s').capitalize()} {name}"
            study.warnings.extend((place, warning) for warning in log.messages)
    if set(top) <= set(_TOP):  # or else what is missing may only be misspelt
        _check_is_whole(study, top, problems)
    return study, len(study.models) == len(list(_named("models", top, problems)))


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


def _named(section: str, top: dict[str, Any], problems: Problems) -> Iterator[tuple[str, dict[str, Any]]]:
    """Each table of a section whose tables have names, such as ``[lives.new_patient]``."""
    tables = {}
    with problems.within(f"[{section}]"):
        tables = table_of(top.get(section, {}))
    for name, table in tables.items():
        if name.strip() and isinstance(table, dict):
            yield name, dict(table)
        else:
            problems.add(
                f"[{section}]: Each entry needs a heading with its name, such as [{section}.first], "
                f"but {name!r} is {shown(table)}."
            )


def _read_data(study: Study, top: dict[str, Any], problems: Problems) -> bool:
    """Whether every source could be read."""
    given = top.get("data", [])
    tables = given if isinstance(given, list) else [given]
    for number, table in enumerate(tables, start=1):
        with problems.within(f"[[data]] number {number}" if len(tables) > 1 else "[data]"):
            source = read_source(table, study.inputs)
            if any(source.identity == other.identity for other in study.sources):
                raise StudyError("This repeats an earlier source, which would count twice. Remove it.")
            if any(source.name == other.name for other in study.sources):
                raise StudyError(
                    f'An earlier source is called {source.name!r} too. Give each a name = "...".'
                )
            study.sources.append(source)
            study.warnings.extend((f"Data {source.name}", warning) for warning in source.warnings)
    return len(study.sources) == len(tables) and (bool(tables) or set(top) <= set(_TOP))


def _read_models(study: Study, top: dict[str, Any], problems: Problems, *, has_data: bool) -> None:
    fitting: dict[str, Any] = {}
    with problems.within("[fit]"):
        fitting = read_fitting(top.get("fit", {}))
    check = None
    with problems.within("[check]"):
        check = read_check(top.get("check", True))
    names: list[str] = []
    for name, table in _named("models", top, problems):
        with problems.within(f"[models.{name}]"):
            model = read_model(table, study.inputs, fitting, study.sources if has_data else None, names)
            with within("check"):
                own = read_check(table["check"]) if "check" in table else check
            study.models[name] = replace(model, check=None if own is None else (check or {}) | own)
        names.append(name)
    with problems.within("[models]"):
        _check_model_names(names)


def _check_model_names(names: Iterable[str]) -> None:
    """Each model is saved under its name, which must be a file of its own on any system."""
    seen: dict[str, str] = {}
    for name in names:
        if not _SAFE.fullmatch(name) or _WINDOWS_DEVICE.fullmatch(name):
            raise StudyError(
                f"The model name {name!r} is not a safe file name. Use up to 50 letters, digits, spaces and "
                "'_.+-', starting with a letter or a digit, and no name that Windows reserves."
            )
        if (twin := seen.setdefault(name.casefold(), name)) != name:
            raise StudyError(
                f"The models {twin!r} and {name!r} would share a file where case is ignored. Rename one."
            )


def _with_comparisons(study: Study, top: dict[str, Any], problems: Problems) -> Study:
    is_whole, found = not problems, {}
    for name, call, usual in (("compare", compare, True), ("cross_validate", cross_validate, False)):
        with problems.within(f"[{name}]"):
            arguments = found[name] = switch(top.get(name, usual), call, ["fits", *FILLED_IN])
            if is_whole and name in top and arguments is not None and not study.comparable_models:
                raise StudyError(
                    "This needs two or more models that are fitted to the same data by the same method. Add "
                    "one, or remove this."
                )
            if is_whole and arguments and "test" in arguments:
                arguments["test"] = _later_data(study, arguments["test"])
    return replace(study, compare=found.get("compare"), cross_validate=found.get("cross_validate"))


def _later_data(study: Study, name: object) -> Any:
    sources = {source.name: source for source in study.sources}
    if not isinstance(name, str) or name not in sources:
        raise StudyError(
            f"`test` names a source under [[data]], and {shown(name)} is none. {choices(name, sources)}"
        )
    if seen := [
        title for title, it in study.models.items() if name in (source.name for source in it.sources)
    ]:
        raise StudyError(
            f"The model {quoted(seen)} is fitted to {name!r}, which then cannot test it. Name its other "
            "sources in the model's `data`."
        )
    return sources[name].data


def _check_is_whole(study: Study, top: dict[str, Any], problems: Problems) -> None:
    needs_none = top.get("chains") or any(source.asks for source in study.sources)
    if not top.get("models") and (top.get("lives") or top.get("policies") or not needs_none):
        problems.add("[models]: A study needs a model. Add one, under a heading such as [models.constant].")
    for section in ("contracts", "yearly_costs", "scenarios"):
        if top.get(section) and not (top.get("lives") or (section == "contracts" and top.get("policies"))):
            problems.add(
                f"[{section}]: These are valued on a life, and there is none. Add one, such as [lives.first]."
            )
    if top.get("costs_by_state") and not top.get("models"):
        problems.add("[costs_by_state]: These are calibrated on a model, and there is none. Add one.")
    for name in set(study.contracts) & set(study.yearly_costs):
        problems.add(f"[yearly_costs.{name}]: A contract has this name too. Rename one.")
