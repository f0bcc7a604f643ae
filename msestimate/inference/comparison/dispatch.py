"""Temporary: what each fit class is about to offer as a private method. A fit's own method comes first."""

# mypy: ignore-errors

from importlib import import_module
from typing import Any, TypeGuard

from msestimate.inference.comparison.protocols import Nesting, PointwiseFit, UnitTerms


def _module(name: str) -> Any:
    return import_module(f"msestimate.models.{name}")


def _is_aging(fit: Any) -> bool:
    return hasattr(fit, "_bidiagonal")


def _is_multistate(fit: Any) -> bool:
    return hasattr(fit, "_centre")


def is_pointwise(fit: Any) -> TypeGuard[PointwiseFit]:
    return isinstance(fit, PointwiseFit) or _is_aging(fit) or _is_multistate(fit)


def unit_terms(fit: Any, partition: Any, relation: Any) -> UnitTerms:
    if hasattr(fit, "_unit_terms"):
        return fit._unit_terms(partition, relation)
    if _is_aging(fit):
        module, record, run = _module("aging.pointwise"), fit._record, getattr(fit, "_run", None)
        draws = run and module.AgingDraws(fit._parameters, run.others)
        dispersion = record.dispersion if fit.family == "negative-binomial" else None
        return module.AgingTerms(
            fit.model._law.rates, fit.model.group, record.levels, fit._best, dispersion, partition, draws
        )
    module, draws = _module("multistate.pointwise.unit_terms"), None
    if hasattr(fit, "_chains"):
        sds = fit._chains.spreads[..., len(fit._hierarchy.blocks) :]
        draws = module.PosteriorDraws(fit._chains.coefficients, sds, fit._group_draws.covariance)
    return module.MultiStateTerms(
        fit._design,
        fit._centre,
        fit._record.cells if fit.family == "negative-binomial" else None,
        partition,
        relation,
        draws=draws,
        identified=draws is not None or fit._law.flatness is None,
    )


def nesting(small: Any, large: Any) -> Nesting | None:
    if hasattr(large, "_nesting"):
        return large._nesting(small)
    if _is_aging(small) and _is_aging(large):
        statuses = {name: words[0] for name, words in large._record.verdicts.items()}
        return _module("aging.nesting").nesting(small.model, large.model, statuses)
    if _is_multistate(small) and _is_multistate(large):
        return _module("multistate.mle.nesting").nesting(small._design, large._design, large._law.flatness)
    return None


def can_refit(fit: Any) -> bool:
    return getattr(fit, "_can_refit", getattr(fit, "_prior", True) is not None)


def ensemble(fit: Any) -> Any:
    if hasattr(fit, "_ensemble"):
        return fit._ensemble
    return fit._draws.ensemble if _is_multistate(fit) else fit._rates(None, {}).ensemble


def phase_counts(fit: Any) -> dict[str, int]:
    if hasattr(fit, "_phase_counts"):
        return fit._phase_counts
    return fit.model._structure.hidden.counts if _is_multistate(fit) else {}


def holds_clocks(fit: Any) -> bool:
    return getattr(fit, "_holds_clocks", _is_multistate(fit) or fit.method == "calibration")


def has_latent_states(fit: Any) -> bool:
    return getattr(fit, "_has_latent_states", _is_aging(fit))
