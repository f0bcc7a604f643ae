"""The mistakes that show only when a study's tables are put together, found before any fitting."""

from typing import NoReturn

from msestimate.actuarial.payments import benefits, unit_premiums
from msestimate.arrays import Floats
from msestimate.errors import choices
from msestimate.inference.fitted import Fitted
from msestimate.inference.rates import Draws
from msestimate.models.likelihood import Likelihood
from msestimate.models.multistate import MultiState
from msestimate.models.priors import default_prior
from msestimate.observations.follow_up import CLOCKS
from msestimate.observations.panel import Panel
from msestimate.report.doubts import Doubts
from msestimate.study.mistakes import StudyError, within
from msestimate.study.reader import Person, Study


class _StandIn(Fitted):
    """A model at the centre of its prior. It finds fault with a life exactly as the fit will."""

    converged = True

    def __init__(self, model: MultiState, data: Panel) -> None:
        likelihood = Likelihood.of(model._structure, data)
        self.model, self._design, self._prior = model, likelihood.design, default_prior(likelihood)

    @property
    def _centre(self) -> Floats:
        return self._prior.centre

    @property
    def _draws(self) -> Draws:
        return Draws(self._centre[None])

    def summary(self, level: float = 0.95) -> NoReturn:
        raise NotImplementedError("Nothing was estimated.")


def check_study(study: Study) -> None:
    if study.contracts and not study.lives:
        raise StudyError("A contract is valued on a life, and there is none. Add one, such as [lives.first].")
    # Fitting and valuing will give the same warnings again, each in its place.
    with Doubts().about("The checks"):
        stand_ins = {}
        for name, model in study.models.items():
            with within(f"[models.{name}]"):
                stand_ins[name] = _StandIn(model, study.data)
        for life, person in study.lives.items():
            with within(f"[lives.{life}]"):
                _check_covariates_are_used(person, study)
            for name, stand_in in stand_ins.items():
                _check_life(study, life, name, stand_in)


def _check_covariates_are_used(person: Person, study: Study) -> None:
    used = dict.fromkeys(name for model in study.models.values() for name in model.covariates)
    for name in person.start.get("covariates", {}):
        if name in CLOCKS:
            raise StudyError(f"`{name}` is a clock, not a covariate. Give it a line of its own: {name} = ...")
        if name not in used:
            remedy = choices(name, used) if used else "Put it in a formula, or remove it."
            raise StudyError(f"No model of the study uses the covariate {name!r}. {remedy}")


def _check_life(study: Study, life: str, model: str, stand_in: _StandIn) -> None:
    start, live = study.lives[life].start_for(stand_in.model), stand_in.model.live_states
    with within(f"[lives.{life}] under [models.{model}]"):
        intensities = stand_in.life(**start)._intensities
        if isinstance(start["state"], str) and start["state"] not in live:
            raise StudyError(f"A life must start in a state that can be left. {choices('', live)}")
    for name, cover in study.contracts.items():
        with within(f"[contracts.{name}] under [models.{model}]"):
            benefits(cover.contract, intensities)
            if cover.contract.premium_states:
                unit_premiums(cover.contract, intensities)
