"""What a study can ask of a table of policies, and the keys that describe one."""

from typing import Any

from msestimate.actuarial.portfolio.policies import Policies
from msestimate.inference.fit.base import Fit
from msestimate.observations.experience.experience import Experience
from msestimate.report.findings import with_estimate
from msestimate.study.file.key_validation import Keys, key, keys_of, optional
from msestimate.study.file.python_arguments import Menu, Question

_OF_LIFE = ("groups", "hold", "hold_age_from", "hold_time_from")
_QUESTIONS = (
    Question(Policies.total_reserves, "Reserves", headline=True),
    Question(Policies.margin, "Margin that makes the reserve enough", headline=True),
    Question(Policies.loss_ratio, "Loss ratio"),
    Question(Policies.premium_increase, "Premium increase that restores the loss ratio"),
    Question(Policies.variance_by_risk, "Variance of the loss"),
    Question(Policies.plot, "The distribution of the loss"),
    Question(Policies.cash_flows, "Expected cash flows"),
    Question(Policies.sensitivities, "Sensitivities", shown=lambda table: with_estimate(table, "reserve")),
    Question(Policies.rate_card, "Rate card: the premium a year"),
    Question(
        Policies.reserves, "Each policy's reserve", export=True, shown=lambda table: table.reset_index()
    ),
    Question(
        Policies.premiums, "Each policy's premium", export=True, shown=lambda table: table.reset_index()
    ),
)
_OF_PREMIUMS = ("loss_ratio", "rate_card")
_USUAL: dict[str, Any] = {
    "total_reserves": True,
    "margin": [{"p": 0.75}, {"p": 0.995}],
    **dict.fromkeys(["variance_by_risk", "plot", "cash_flows", "sensitivities", *_OF_PREMIUMS], True),
    "reserves": True,
}


def menu_of_policies(distributions: dict[str, Question], *, with_premiums: bool) -> Menu:
    """`distributions` are the questions that any portfolio answers."""
    usual = {name: value for name, value in _USUAL.items() if with_premiums or name not in _OF_PREMIUMS}
    return Menu(distributions | {question.function.__name__: question for question in _QUESTIONS}, usual)


def keys_of_policies() -> Keys:
    """Without a `file`, the policies are those that the study's experience leaves in force."""
    own = keys_of(Policies, without=["fit", "contract", "executor", "progress", "options"])
    return {
        **own,
        **{name: it for name, it in keys_of(Fit.life).items() if name in _OF_LIFE},
        **optional(unreported=float, utilisation=bool),
        "source": own["source"].replace(default=None),
        "contract": key("contract", str | dict[str, str], required=True),
    }


def experience_of(sources: Any) -> Experience | None:
    found = [source.data for source in sources if isinstance(source.data, Experience)]
    return found[0] if len(found) == 1 else None
