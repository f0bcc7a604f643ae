"""Plain twins of lives with durations: a simulation by thinning, and models whose stays are phase-type."""

import numpy as np

import msestimate as ms

AGE, YEAR = 70.4, 2025.7
CLOCKS = {"year": "running", "duration": "state", "claim": ["home", "facility"]}
# Recovery, transfers both ways, and every kind of clock. No state is left faster than `FASTEST` in 20 years.
CARE = {
    "active -> home": lambda age: 0.05 * np.exp(0.05 * (age - 70)),
    "active -> dead": lambda age, year: 0.02 * np.exp(0.08 * (age - 70)) * 0.97 ** (year - 2025),
    "home -> active": lambda claim: np.where(claim < 0.5, 0.9, 0.1),
    "home -> facility": lambda duration: np.where(duration < 1, 0.2, 0.5),
    "home -> dead": lambda age, claim: 0.08 * np.exp(0.03 * (age - 70)) * np.where(claim < 0.5, 3, 1),
    "facility -> home": lambda duration: np.where(duration < 1, 0.4, 0.05),
    "facility -> dead": lambda claim, duration: (
        np.where(claim < 0.5, 0.8, 0.3) * np.where(duration < 1, 1.5, 1)
    ),
}
FASTEST = 2.0
STATES = ("active", "home", "facility", "dead")


def care_life(state="active", **clocks):
    return ms.known(CARE, clocks=CLOCKS).life(state=state, age=AGE, clocks={"year": YEAR, **clocks})


def simulated_stays(n, years, seed, *, state="active", duration=0.0, claim=0.0):
    """Stays under `CARE`, cut at every candidate event: the person, state, ends, and when the claim began."""
    rng, stays = np.random.default_rng(seed), []
    who, now, states = np.arange(n), np.zeros(n), np.full(n, STATES.index(state))
    entered, began = np.full(n, -duration), np.full(n, -claim)
    while len(who):
        later = now + rng.exponential(1 / FASTEST, len(who))
        stays.append((who, states, now, np.minimum(later, years), began))
        clocks = {
            "age": AGE + later,
            "year": YEAR + later,
            "duration": later - entered,
            "claim": later - began,
        }
        choice, following = rng.uniform(0, FASTEST, len(who)), states.copy()
        for name, function in CARE.items():
            origin, destination = map(STATES.index, name.split(" -> "))
            rate = (states == origin) * function(*(clocks[c] for c in function.__code__.co_varnames))
            following[(choice >= 0) & (choice < rate)] = destination
            choice -= rate
        entered = np.where(following != states, later, entered)
        began = np.where(states == 0, later, began)
        kept = (later < years) & (following != 3)
        who, now, states, entered, began = (part[kept] for part in (who, later, following, entered, began))
    return tuple(map(np.concatenate, zip(*stays, strict=True)))


def annuity_values(stays, amounts, *, force, waiting=0.0, benefit_years=np.inf, frequency=None):
    """Each person's present value. Instalments are in advance."""
    who, states, begin, end, began = stays
    begin, end = np.maximum(begin, began + waiting), np.minimum(end, began + waiting + benefit_years)
    end, nominal = np.maximum(begin, end), force
    if frequency:
        begin, end = np.ceil(begin * frequency) / frequency, np.ceil(end * frequency) / frequency
        nominal = -frequency * np.expm1(-force / frequency)
    paid = np.array([amounts.get(state, 0) for state in STATES])[states]
    return np.bincount(who, paid * (np.exp(-force * begin) - np.exp(-force * end)) / nominal)


# A stay that begins in an acute phase, which leads on to a chronic one. Exits are by phase.
ONWARD, RECOVERY, DEATH = 1.2, np.array([0.9, 0.05]), np.array([0.6, 0.15])
HEALTHY = {"H -> D": lambda age: 0.01 * np.exp(0.09 * (age - 60))}


def phase_shares(duration):
    """Among those still sick, by phase and duration."""
    exits = RECOVERY + DEATH
    gap = exits[0] + ONWARD - exits[1]
    acute = np.exp(-gap * np.asarray(duration, dtype=float))
    masses = np.array([acute, ONWARD / gap * (1 - acute)])
    return masses / masses.sum(axis=0)


def by_duration():
    rates = {
        "H -> S": 0.06,
        "S -> H": lambda duration: RECOVERY @ phase_shares(duration),
        "S -> D": lambda duration: DEATH @ phase_shares(duration),
    }
    return ms.known(HEALTHY | rates, clocks={"duration": "state"})


def by_phase():
    exits = {f"S{k + 1} -> {end}": rates[k] for end, rates in (("H", RECOVERY), ("D", DEATH)) for k in (0, 1)}
    return ms.known(HEALTHY | {"H -> S1": 0.06, "S1 -> S2": ONWARD} | exits)
