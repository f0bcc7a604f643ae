"""A prior of one number, given as a PyMC distribution or as its name and parameters.

The second form, ``{"distribution": "StudentT", "nu": 4, "mu": 0, "sigma": 1}``, is how study files and saved
fits hold it. PyMC is loaded on first use.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from inspect import signature
from numbers import Real
from typing import Any

import numpy as np

from msestimate.core.arrays import Floats
from msestimate.core.errors import ModelError, choices, quoted
from msestimate.inference.bayes.arviz_versions import load_arviz

NAME, LKJ = "distribution", "LKJCorr"
_UNSAVED = "unsaved"  # the mark of one whose parameters could not be written down
_EXAMPLE = "pm.Normal.dist(mu=0, sigma=1) or {'distribution': 'Normal', 'mu': 0, 'sigma': 1}"
_DRAWS = 100_000
_FAR = 700.0  # on the sampler's scale: as far as a float's exponential goes

# By distribution, the arguments of `dist` from the inputs of PyTensor's operation. Those not listed here take
# their inputs as their first arguments.
_ARGUMENTS: dict[str, Callable[..., dict[str, float]]] = {
    "Exponential": lambda scale: {"lam": 1 / scale},
    "Gamma": lambda alpha, scale: {"alpha": alpha, "beta": 1 / scale},
    "HalfNormal": lambda _, sigma: {"sigma": sigma},
    "StudentT": lambda nu, mu, sigma: {"nu": nu, "mu": mu, "sigma": sigma},
    "TruncatedNormal": lambda mu, sigma, lower, upper: {
        name: value
        for name, value in {"mu": mu, "sigma": sigma, "lower": lower, "upper": upper}.items()
        if np.isfinite(value)
    },
    "Triangular": lambda lower, c, upper: {"lower": lower, "c": c, "upper": upper},
    "SkewNormal": lambda mu, sigma, alpha: {"mu": mu, "sigma": sigma, "alpha": alpha},
}


def is_distribution(given: object) -> bool:
    """Whether a prior is in either form, as against a range."""
    return NAME in given if isinstance(given, Mapping) else hasattr(given, "owner")


@dataclass(frozen=True)
class Distribution:
    name: str
    parameters: Mapping[str, Any] | None  # None if they cannot be written down, as for a mixture
    where: str  # as an error begins: "The prior of 'a -> b: age'"
    given: Any = field(default=None, compare=False)  # the user's own object, if it has no `parameters`

    @classmethod
    def read(cls, given: Any, where: str) -> "Distribution":
        if isinstance(given, Mapping):
            parameters = {str(name): value for name, value in given.items() if name != NAME}
            if parameters == {_UNSAVED: True}:
                return cls(str(given[NAME]), None, where)
            found = cls(str(given[NAME]), {name: _plain(value) for name, value in parameters.items()}, where)
        else:
            _check_unnamed(given, where)
            name, written = _written_down(given)
            found = cls(name, written, where, given if written is None else None)
        found._check()
        return found

    def plain(self) -> dict[str, Any]:
        """As `read` takes it, ready for JSON."""
        return {NAME: self.name, **({_UNSAVED: True} if self.parameters is None else self.parameters)}

    def __str__(self) -> str:
        listed = (f"{name}={_shown(value)}" for name, value in (self.parameters or {}).items())
        return f"{self.name}({'...' if self.parameters is None else ', '.join(listed)})"

    @property
    def lkj_shape(self) -> float:
        assert self.parameters is not None
        return float(self.parameters["eta"])

    def dist(self) -> Any:
        """A new PyMC variable that belongs to no model."""
        if self.parameters is not None:
            return _built(self.name, self.parameters, self.where)
        if self.given is None:
            raise ModelError(
                f"{self.where} is a {self.name} whose parameters could not be saved. Make the model again, "
                "with that prior."
            )
        return self.given.owner.clone().outputs[self.given.index]

    def register(self, name: str, **options: Any) -> Any:
        """Add it to the model in hand. The `options` are those of any PyMC variable, such as `transform`."""
        return _pymc().modelcontext(None).register_rv(self.dist(), name, **options)

    def logp(self, values: Floats) -> Floats:
        return _evaluated(_pymc().logp(self.dist(), np.asarray(values, dtype=float)))

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        from pymc.distributions.shape_utils import change_dist_size

        many = change_dist_size(self.dist(), (count,))
        return np.asarray(_pymc().draw(many, random_seed=rng, mode=_interpreted()), dtype=float)

    def quantiles(self, levels: Floats) -> Floats:
        """Exact where PyMC has the inverse of the distribution function, and otherwise from many draws."""
        try:
            return _evaluated(_pymc().icdf(self.dist(), np.asarray(levels, dtype=float), warn_rvs=False))
        except NotImplementedError:
            return np.asarray(np.quantile(self._many, levels))

    def moments(self) -> tuple[float, float]:
        """The mean and the standard deviation of many draws."""
        return float(self._many.mean()), float(self._many.std())

    @cached_property
    def support(self) -> tuple[float, float]:
        """The ends of the range to which PyMC's sampler keeps it."""
        with _pymc().Model(model=None) as model:
            variable = self.register("x")
        transform = model.rvs_to_transforms[variable]
        if transform is None:
            return -np.inf, np.inf
        ends = np.sort(_evaluated(transform.backward(np.array([-_FAR, _FAR]), *variable.owner.inputs)))
        low, high = np.where(np.abs(ends) < 1e-300, 0.0, ends).tolist()
        return (-np.inf if low < -1e300 else low), (np.inf if high > 1e300 else high)

    def require_within(self, low: float, high: float, remedy: str) -> None:
        """`remedy` says what the quantity is, and names distributions that suit it."""
        lowest, highest = self.support
        if lowest < low or highest > high:
            raise ModelError(
                f"{self.where} is {self}, which runs from {lowest:g} to {highest:g}, but it must stay within "
                f"{low:g} and {high:g}. {remedy}"
            )

    @cached_property
    def _many(self) -> Floats:
        return self.draw(_DRAWS, np.random.default_rng(0))

    def _check(self) -> None:
        if self.name == LKJ:  # of a matrix, whose size the model decides
            eta = (self.parameters or {}).get("eta")
            if set(self.parameters or ()) - {"eta", "n"} or not isinstance(eta, Real) or not float(eta) > 0:
                raise ModelError(f"{self.where} is {self}, which needs only `eta`, a number above zero.")
            return
        variable = self.dist()
        if variable.ndim:
            raise ModelError(
                f"{self.where} must be the distribution of one number, but has {variable.ndim} dimension(s). "
                "Leave out `shape`, and give each parameter one number."
            )
        if not variable.dtype.startswith("float"):
            raise ModelError(f"{self.where} is {self}, which is discrete. Choose a continuous distribution.")
        try:
            is_proper = np.isfinite(self.logp(self.draw(20, np.random.default_rng(0)))).any()
        except (NotImplementedError, ValueError, OverflowError) as error:
            reason = str(error).partition("\n")[0]
            raise ModelError(
                f"{self.where} is {self}, from which PyMC cannot draw ({reason}). Check its parameters, or "
                "choose a proper distribution."
            ) from error
        if not is_proper:
            raise ModelError(f"{self.where} is {self}, which has no density. Check its parameters.")


def _pymc() -> Any:
    load_arviz()
    import pymc

    return pymc


def _interpreted() -> Any:
    from pytensor.compile.mode import Mode

    return Mode("py", "fast_compile")


def _evaluated(expression: Any) -> Floats:
    with np.errstate(all="ignore"):
        return np.asarray(expression.eval(mode=_interpreted()), dtype=float)


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(name): _plain(inner) for name, inner in value.items()}
    return value.tolist() if hasattr(value, "tolist") else value


def _shown(value: Any) -> str:
    return f"{value:g}" if isinstance(value, Real) else str(value)


def _built(name: str, parameters: Mapping[str, Any], where: str) -> Any:
    """A parameter may itself be a distribution, as that of `Truncated` is."""
    pm = _pymc()
    known = [each for each in pm.distributions.__all__ if hasattr(getattr(pm, each, None), "dist")]
    if name not in known:
        raise ModelError(f"{where} names no distribution of PyMC. {choices(name, known)}")
    make, arguments = getattr(pm, name).dist, {}
    takes = [each for each in signature(make).parameters if each not in ("args", "kwargs")]
    for key, value in parameters.items():
        if key not in takes:
            raise ModelError(f"{where} is a {name}, which has no parameter {key!r}. {choices(key, takes)}")
        if isinstance(value, Mapping) and NAME in value:
            value = _built(value[NAME], {k: v for k, v in value.items() if k != NAME}, where)
        elif isinstance(value, bool) or not isinstance(value, Real) or np.isnan(float(value)):
            raise ModelError(f"{where} needs one number for {key!r}, not {value!r}.")
        arguments[key] = np.float64(value) if isinstance(value, Real) else value
    try:
        return make(**arguments)
    except (TypeError, ValueError, NotImplementedError) as error:
        raise ModelError(f"{where} is a {name}, which takes {quoted(takes)}. PyMC says: {error}") from error


def _check_unnamed(given: Any, where: str) -> None:
    from pymc.pytensorf import rvs_in_graph
    from pytensor.graph.traversal import ancestors

    if not rvs_in_graph([given]):
        raise ModelError(f"{where} is no distribution. Write one such as {_EXAMPLE}.")
    if named := [each.name for each in ancestors([given]) if each.name and each in rvs_in_graph([each])]:
        raise ModelError(
            f"{where} rests on {named[0]!r}, a variable of another PyMC model. Write it with `.dist`, as in "
            "pm.Normal.dist(mu=0, sigma=1), or pass variables of your own to `to_pymc` as `given`."
        )


def _written_down(given: Any) -> tuple[str, dict[str, float] | None]:
    """Its name, and its parameters if they rebuild the very same distribution."""
    from pymc.pytensorf import rvs_in_graph

    pm, op = _pymc(), given.owner.op
    name = next((each for each in pm.distributions.continuous.__all__ if _is_a(op, each)), None)
    if type(op).__name__.startswith(LKJ):
        return LKJ, {"eta": float(_evaluated(op.dist_params(given.owner)[-1]))}
    if name is None or given.ndim or rvs_in_graph(op.dist_params(given.owner)):
        return name or type(op).__name__.removesuffix("RV"), None
    inputs = [float(_evaluated(each)) for each in op.dist_params(given.owner)]
    first = dict(zip(signature(getattr(pm, name).dist).parameters, inputs, strict=False))
    parameters = _ARGUMENTS[name](*inputs) if name in _ARGUMENTS else first
    try:
        again = _built(name, parameters, "")
    except ModelError:
        return name, None
    rebuilt = [float(_evaluated(each)) for each in again.owner.op.dist_params(again.owner)]
    is_same = type(again.owner.op) is type(op) and np.allclose(rebuilt, inputs, rtol=1e-12, atol=0)
    return name, parameters if is_same else None


def _is_a(op: Any, name: str) -> bool:
    kind = getattr(getattr(_pymc(), name), "rv_type", None)
    return type(op) is kind
