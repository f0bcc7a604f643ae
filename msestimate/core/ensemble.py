"""The draws of one fit, which every result of that fit shares."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Ensemble:
    """The draws of one fit. Arrays have a column for each, after one for the MLE if there is one."""

    key: str  # the same for two results exactly when their draws pair up
    draws: int
    has_mle: bool = False
    certain: bool = False  # known rates: one draw, which pairs with the draws of any fit
    # In an average of models, a column from each. Sample draws alone could miss a model of small weight.
    delegates: tuple[int, ...] = field(default=(), compare=False)

    @property
    def columns(self) -> int:
        return self.draws + self.has_mle

    @property
    def has_optimum(self) -> bool:
        """Another name for `has_mle`."""
        return self.has_mle
