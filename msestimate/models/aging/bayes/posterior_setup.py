"""An aging model with its data: what goes into the PyMC model, and what is made of that model's draws."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from msestimate.core.arrays import Floats
from msestimate.core.errors import ModelError
from msestimate.inference.bayes.runs import Run
from msestimate.inference.bayes.trace import Trace
from msestimate.inference.dispersion import NEGATIVE_BINOMIAL
from msestimate.inference.settings import Settings
from msestimate.models.aging.bayes.group_distribution import GroupDistribution
from msestimate.models.aging.bayes.mode import ModeSearch
from msestimate.models.aging.bayes.posterior import AgingPosterior
from msestimate.models.aging.estimation_setup import Problem
from msestimate.models.aging.fitting_record import AgingRecord, label_of
from msestimate.models.aging.priors import DISPERSION
from msestimate.models.aging.specification import AgingSpecification

_WINDOW_IS_HELD = (
    "The ends of the window of extra mortality are held at their best values, so the intervals leave out the "
    "uncertainty about them."
)
_MOST_CANDIDATES = 1000


@dataclass(frozen=True)
class PosteriorSetup:
    problem: Problem
    data: object  # as the user gave them
    family: str
    search: ModeSearch

    @classmethod
    def of(cls, model: AgingSpecification, data: object, family: object, size: object) -> "PosteriorSetup":
        problem = Problem.of(model, data, size)
        named = problem.family(family, "sample")
        if not problem.data.sized:
            raise ModelError("A bare life table gives no posterior. State its `size`, or use `fit`.")
        return cls(problem, data, named, ModeSearch(problem, overdispersed=named == NEGATIVE_BINOMIAL))

    @property
    def overdispersed(self) -> bool:
        return self.family == NEGATIVE_BINOMIAL

    def trace(self, run: Run, settings: Settings) -> Trace:
        """Each group's parameters, then any centres and standard deviations, then any dispersion."""
        model, levels = self.problem.model, self.problem.data.groups
        others = [f"{role}({name})" for role in ("centre", "sd") for name in model._pooling.quantities]
        others += [DISPERSION] * self.overdispersed
        labels = [*(label_of(name, level) for level in levels for name in model.parameters), *others]
        parameters = model._coordinates.parameters(self._points(run)).reshape(*run.shape, -1)
        draws = np.concatenate([parameters, *map(run.values, others)], axis=-1)
        trace = Trace.diagnosed(labels, draws, run.statistics, settings, held=np.ptp(draws, axis=(0, 1)) == 0)
        return replace(trace, variables=run.posterior)

    def posterior(
        self, run: Run, trace: Trace, notes: Sequence[str], *, has_own_priors: bool
    ) -> AgingPosterior:
        """With `has_own_priors`, the draws may rest on other priors than normal ones on each axis's scale."""
        model, search = self.problem.model, self.search
        points = self._points(run).reshape(-1, len(search.searches), len(model._coordinates.axes))
        groups = GroupDistribution.of(model, points, trace)
        mode = search.points(search.given(np.median(groups.sds, axis=0)))
        if has_own_priors and not _surround(points, mode):
            mode = self._likeliest(points, groups)
        parameters = model._coordinates.parameters(points)
        if model.group:
            parameters = np.concatenate([parameters, groups.new_group()[:, None]], axis=1)
        record = self._record(run, trace, mode, notes)
        return AgingPosterior(model, record, parameters, model._coordinates.parameters(mode), trace)

    def _points(self, run: Run) -> Floats:
        """By chain, draw, group and axis."""
        search, axes = self.search, self.problem.model._coordinates.axes
        points = np.tile(search.points(search.usual), (*run.shape, 1, 1))
        for place in search.free:
            points[..., place] = axes[place].coordinates(run.values(axes[place].name))
        return points

    def _likeliest(self, points: Floats, groups: GroupDistribution) -> Floats:
        """The draw that stands in for a mode which the search cannot find, such as one at a prior's bound."""

        def log_density(draw: int) -> float:
            centre = points[draw, 0].copy()
            centre[groups.varying] = groups.centres[draw]
            return self.search.log_density(self.search.vector(centre, points[draw]), sds)

        sds, every = np.median(groups.sds, axis=0), -(-len(points) // _MOST_CANDIDATES)
        return np.asarray(points[max(range(0, len(points), every), key=log_density)])

    def _record(self, run: Run, trace: Trace, mode: Floats, notes: Sequence[str]) -> AgingRecord:
        search, dispersion = self.problem.searches[0], 1.0
        notes = [*([_WINDOW_IS_HELD] if search.open_ends else []), *notes]
        if self.overdispersed:
            dispersion = float(np.median(run.values(DISPERSION)))
            notes.append(f"Deaths are negative binomial, with a variance of {dispersion:.3g} times the mean.")
        used = int(search.free.sum())
        start = AgingRecord(
            method="bayes",
            estimated=used + self.overdispersed,
            converged=not trace.faults,
            seed=trace.settings.seed,
            notes=tuple(notes),
            warnings=tuple(trace.warnings),
            family=self.family,
            dispersion=dispersion,
        )
        return self.problem.record(self.search.searches, mode, [used] * len(mode), start)


def _surround(draws: Floats, point: Floats) -> bool:
    return bool(np.all((draws.min(axis=0) <= point) & (point <= draws.max(axis=0))))
