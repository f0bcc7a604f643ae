"""The terms that stand for several: a random walk with its drift, and a smooth of two variables.

``rw(year)`` is the slope ``year``, which is its drift, and the walk's own steps.

``s(x, y)`` is a tensor product in the form of Wood, Scheipl and Faraway (2013). It is a smooth of each
variable, written ``s(x, ...)`` and ``s(y, ...)``, and their product. Each of its five penalised parts has its
own standard deviation, so the surface can be rough along one variable and straight along the other.
"""

from itertools import product

from msestimate.models.formula.terms import Factor, Term, parse_formula


def expanded(terms: tuple[Term, ...]) -> tuple[Term, ...]:
    """The terms with each compound one written out, lowest order first."""
    if not any(len(_parts(factor)) > 1 for term in terms for factor in term):
        return terms
    found: dict[frozenset[Factor], Term] = {}
    for term in terms:
        for chosen in product(*map(_parts, term)):
            factors = tuple(dict.fromkeys(factor for part in chosen for factor in part))
            found.setdefault(frozenset(factors), factors)
    return tuple(sorted(found.values(), key=len))


def _parts(factor: Factor) -> list[Term]:
    if factor.basis == "rw":
        return [parse_formula(f"0 + `{factor.bare}`")[0], (factor,)]
    if "margins" in factor.options:
        first, second = (parse_formula(f"0 + {{{text}}}")[0] for text in factor.options["margins"])
        return [first, second, first + second]
    return [(factor,)]
