"""Which of a set's vehicles make up a class, and in what shares."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from kerbwatch.core.errors import KerbwatchError
from kerbwatch.files.toml_files import suggestion
from kerbwatch.models.emissions.factor_set import FactorSet, Vehicle, shares_add_up

Shares = Mapping[str, float]

# A kind that the default fleet lacks starts from a trace, so that a site can still ask for it.
_TRACE = 1e-12
_NEGLIGIBLE = 1e-8
_MAX_ROUNDS = 2000
_ACCEPTED_MISFIT = 1e-3


class Member(NamedTuple):
    category: str
    vehicle: Vehicle
    share: float

    @property
    def traits(self) -> dict[str, str]:
        """The fleet key that picks this vehicle, for each trait that the set gives it."""
        vehicle = self.vehicle
        first, below = vehicle.age_span
        keys = {
            "category": self.category,
            "fuel": vehicle.fuel,
            "age": vehicle.age_years and f"age_{first}_{'plus' if below == math.inf else below}",
            "euro": vehicle.euro and f"euro{vehicle.euro}",
            "model": vehicle.model,
            "technology": vehicle.technology,
        }
        return {trait: key for trait, key in keys.items() if key}


class _Split(NamedTuple):
    """One key of a site's fleet: the members that it picks, by position, and their share."""

    key: str
    traits: frozenset[str]
    picked: list[int]
    share: float


def default_members(factor_set: FactorSet, name: str) -> list[Member]:
    """`name` is an edge class or, failing that, one of the set's own categories."""
    mapping = factor_set.classes.get(name, {name: 1.0})
    if isinstance(mapping, str):
        return default_members(factor_set, mapping)
    members = []
    for category, share in mapping.items():
        within = _category_members(factor_set, category)
        scale = (share / sum(mapping.values()) or _TRACE) / sum(member.share for member in within)
        members += [member._replace(share=member.share * scale) for member in within]
    return members


def _category_members(factor_set: FactorSet, category: str) -> list[Member]:
    """Traces follow the rest of the category: where most vans are diesel, so are most old ones."""
    members = [Member(category, kind, kind.share) for kind in factor_set.vehicles_of(category)]
    usual = shares_by_trait(members)

    def trace(member: Member) -> float:
        return _TRACE * math.prod(usual[trait][key] or 1 for trait, key in member.traits.items())

    return [member._replace(share=member.share or trace(member)) for member in members]


def fleet_keys(members: list[Member]) -> dict[str, str]:
    """Every key that picks some of `members`, and the trait that it is about."""
    return {key: trait for member in members for trait, key in member.traits.items()}


def shares_by_trait(members: list[Member]) -> dict[str, dict[str, float]]:
    """Each trait's keys, with their shares among the members that have the trait."""
    masses: dict[str, dict[str, float]] = {}
    for member in members:
        for trait, key in member.traits.items():
            by_key = masses.setdefault(trait, {})
            by_key[key] = by_key.get(key, 0.0) + member.share
    return {
        trait: {key: round(mass / (sum(by_key.values()) or 1), 9) for key, mass in by_key.items()}
        for trait, by_key in masses.items()
    }


def mix(members: list[Member], shares: Shares) -> list[Member]:
    """The members that are left, reweighted to meet `shares`.

    What the shares leave open keeps the default fleet's proportions. Traits are seldom known
    jointly, so each is met in turn until all hold at once (iterative proportional fitting).
    """
    weights = [member.share for member in members]
    groups = _groups(members, shares)
    for _ in range(_MAX_ROUNDS):
        misfit = max((_rescale(weights, group) for group in groups), default=0.0)
        if misfit < 1e-12:
            break
    if misfit > _ACCEPTED_MISFIT:
        raise KerbwatchError("no mix of the set's vehicles meets all these shares at once")
    kept = [(m, weight) for m, weight in zip(members, weights, strict=True) if weight > _NEGLIGIBLE]
    total = sum(weight for _, weight in kept)
    return [member._replace(share=weight / total) for member, weight in kept]


def key_for_age(members: list[Member], age_years: float) -> str:
    for member in members:
        first, below = member.vehicle.age_span
        if member.vehicle.age_years and first <= age_years < below:
            return member.traits["age"]
    bands = [key for key, trait in fleet_keys(members).items() if trait == "age"]
    raise KerbwatchError(f"no factors for an age of {age_years:g}, only for {', '.join(bands)}")


def _groups(members: list[Member], shares: Shares) -> list[list[_Split]]:
    """Keys about the same traits form a group, which shares out the members with those traits."""
    splits = [_split(members, key, share) for key, share in sorted(shares.items())]
    by_traits: dict[frozenset[str], list[_Split]] = {}
    for split in splits:
        by_traits.setdefault(split.traits, []).append(split)
    if len(by_traits) > 1 and not _overlap(splits) and shares_add_up(shares.values()):
        by_traits = {frozenset(): splits}  # one list of kinds, such as diesel-euro5 and petrol
    groups = []
    for traits, group in by_traits.items():
        total = sum(split.share for split in group)
        named = f"the shares by {' and '.join(sorted(traits))} ({', '.join(s.key for s in group)})"
        if _overlap(group):
            raise KerbwatchError(f"{named} name the same vehicles twice")
        if not shares_add_up([total]):
            raise KerbwatchError(f"{named} add up to {total:g}, not to 1 or 100")
        rest = {i for i, member in enumerate(members) if traits <= member.traits.keys()}
        rest = rest.difference(*(split.picked for split in group))
        group = [split._replace(share=split.share / total) for split in group]
        groups.append([*group, _Split("", traits, sorted(rest), 0.0)])
    return groups


def _split(members: list[Member], key: str, share: float) -> _Split:
    if not members:
        raise KerbwatchError("this class emits nothing, so it takes no shares")
    known = fleet_keys(members)
    parts = key.lower().split("-")
    for part in parts:
        if part not in known:
            raise KerbwatchError(f"unknown key {key!r}; {_hint(key.lower(), part, known)}")
    if not 0 <= share < math.inf:
        raise KerbwatchError(f"the share of {key} must be zero or more, not {share:g}")
    picked = [i for i, member in enumerate(members) if {*parts} <= {*member.traits.values()}]
    if not picked:
        raise KerbwatchError(f"the set has no vehicle that is {' and '.join(parts)}")
    return _Split(key, frozenset(known[part] for part in parts), picked, share)


def _hint(key: str, part: str, known: Mapping[str, str]) -> str:
    """Numbered keys all look alike, so a near miss among them gets the whole list."""
    if key.replace("-", "_") in known:
        return f"did you mean {key.replace('-', '_')!r}?"
    alike = [name for name, trait in known.items() if trait in ("age", "euro") and trait in part]
    return f"choose from {', '.join(alike)}" if alike else suggestion(part, known)


def _overlap(splits: list[_Split]) -> bool:
    picked = [i for split in splits for i in split.picked]
    return len(set(picked)) < len(picked)


def _rescale(weights: list[float], group: list[_Split]) -> float:
    """Makes `weights` meet one group's shares, and returns how far off they were."""
    masses = [sum(weights[i] for i in split.picked) for split in group]
    whole = sum(masses)
    misfit = 0.0
    for split, mass in zip(group, masses, strict=True):
        if mass < 1e-200:  # the other groups have ruled these members out
            misfit = max(misfit, math.inf if split.share else 0.0)
            continue
        misfit = max(misfit, abs(mass / whole - split.share))
        for i in split.picked:
            weights[i] *= split.share * whole / mass
    return misfit
