"""A study's tables of policies, valued under one fit."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np

from msestimate.actuarial.contracts.contract import Contract
from msestimate.actuarial.portfolio.policies import Policies
from msestimate.core.errors import ModelError
from msestimate.core.estimate import Estimate
from msestimate.inference.fit.base import Fit
from msestimate.observations.experience.experience import Experience
from msestimate.report.findings import Refusal, Result, Topic
from msestimate.study.analysis.answers import Asker, RestsOnRefusalError, answers
from msestimate.study.file.plan import Entry, Study
from msestimate.study.file.policy_tables import experience_of


def block_topics(study: Study, fit: Fit, asker: Asker, **run: Any) -> Iterator[Topic]:
    """`run` has the `executor` and `progress` of `Policies`."""
    for name, entry in study.policies.items():
        own = asker.about(f"policies {name}", f"[policies.{name}]")
        made = own.ask("any result", partial(_block, study, entry, fit, run))
        block, results = (made, []) if isinstance(made, Refusal) else made
        if not asker.is_dry_run:
            results += answers(block, entry.asks, own)
        elif isinstance(block, Policies):
            for by in (ask.arguments["by"] for ask in entry.asks if "by" in ask.arguments):
                own.ask("`total_reserves`", partial(block._cells, by))
        yield Topic(f"Policies {name}", tuple(results), f"policies {name}", "", entry.written, is_block=True)


def _block(study: Study, entry: Entry, fit: Fit, run: Mapping[str, Any]) -> tuple[Policies, list[Result]]:
    arguments, experience, results = dict(entry.arguments), experience_of(study.sources), []
    named = arguments.pop("contract")
    contracts = {product: _contract(study, name) for product, name in _by_product(named).items()}
    if "source" not in arguments:
        assert experience is not None
        has_pool = any(one.pool is not None for one in contracts.values())
        arguments["source"] = experience.in_force(**_indexation(contracts) if has_pool else {})
        if experience._delay.has_reports:
            arguments.setdefault("unreported", experience.unreported_claims())
    if arguments.pop("utilisation", False):
        assert experience is not None
        shares = _utilisation(experience, fit, contracts, arguments.get("columns", {}))
        contracts = {product: one.replace(utilisation=shares) for product, one in contracts.items()}
        results.append(
            Result("utilisation", "", "Utilisation: the share of the benefit that is paid", shares)
        )
    return Policies(
        fit, contract=contracts[""] if isinstance(named, str) else contracts, **arguments, **run
    ), results


def _by_product(named: str | Mapping[str, str]) -> Mapping[str, str]:
    return {"": named} if isinstance(named, str) else named


def _contract(study: Study, name: str) -> Contract:
    if name not in study.contracts:
        raise RestsOnRefusalError(f"It rests on {name!r}, which has no valid result.")
    return study.contracts[name].contract


def _indexation(contracts: Mapping[str, Contract]) -> dict[str, Any]:
    """That of the amounts which the experience has paid."""
    first, *others = (
        (one.indexation or 0.0, one.indexation_at, one.indexation_kind) for one in contracts.values()
    )
    if isinstance(first[0], dict) or any(other != first for other in others):
        raise ModelError(
            "The amounts paid can be put in money of the issue date only under one level indexation for all "
            "products. Give the policies as a `file`, with their 'pool_used'."
        )
    return dict(zip(("indexation", "indexation_at", "indexation_kind"), first, strict=True))


def _utilisation(
    experience: Experience, fit: Fit, contracts: Mapping[str, Contract], columns: Mapping[str, str]
) -> Estimate:
    """Against the amounts that the contract makes available, for each policy's sum insured."""
    contract, *others = contracts.values()
    claims, annuity = experience._histories.live_states[1:], dict(contract.annuity)
    if others or not all(state in claims and np.isscalar(amount) for state, amount in annuity.items()):
        raise ModelError(
            "Utilisation is estimated for one contract, whose annuity is a number for each state of claim. "
            "For any other, give the contract its `utilisation`."
        )
    size = columns.get("sum_insured", "sum_insured")
    benefit = size if size in (*columns.values(), *experience._tabulator.covariates.names) else 1.0
    shares: dict[str, Any] = {state: annuity.get(state, 0.0) for state in claims}
    waiting = contract.waiting + contract.diagnosis_delay
    return experience.utilisation(
        fit, benefit=benefit, shares=shares, waiting=waiting, **_indexation(contracts)
    )
