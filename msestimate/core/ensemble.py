"""The draws of one fit, which every result of that fit shares."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Ensemble:
    """The draws of one fit. Arrays have a column for each, after one for the optimum if there is one."""

    key: str  # the same for two results exactly when their draws pair up
    draws: int
    has_optimum: bool = False
    certain: bool = False  # known rates: one draw, which pairs with the draws of any fit
    # In an average of models, a column from each. Sample draws alone could miss a model of small weight.
    delegates: tuple[int, ...] = field(default=(), compare=False)

    @property
    def columns(self) -> int:
        return self.draws + self.has_optimum
