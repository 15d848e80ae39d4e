"""Says what a recorded interface had and today's lacks. Additions are no loss."""

import math
from pathlib import Path

RECORDS = Path(__file__).parents[1] / "interfaces"
_WIDER = {"integer": ("number", "text"), "number": ("text",), "choice": ("text",)}


def losses(old, new):
    """One line for each loss in a part."""
    for section, subjects in old.items():
        compare = _COMPARISONS.get(section, _names_and_values)
        for subject, was in subjects.items():
            now = new.get(section, {}).get(subject)
            for loss in ["is gone"] if now is None else compare(was, now):
                yield f"{section}: {subject}: {loss}"


def _gone(old, new):
    return [f"{name} is gone" for name in old if name not in new]


def _in_both(old, new):
    return [(name, old[name], new[name]) for name in old if name in new]


def _names_and_values(old, new):
    yield from _gone(old, new)
    for name, was, now in _in_both(old, new):
        if was != now:
            yield f"{name} was {was!r}, and is {now!r}"


def _names_and_types(old, new):
    """Any value may be unknown, so null says nothing of a key's type."""
    # A list of plain values, such as notes, may well be empty.
    plain = [name for name in old if name.endswith("[]") and old[name] not in ("object", "array")]
    new = {name: "null" for name in plain if name[:-2] in new} | new
    yield from _gone(old, new)
    for name, was, now in _in_both(old, new):
        if "null" not in (was, now) and not set(now.split("|")) <= set(was.split("|")):
            yield f"{name} was {was}, and is {now}"


def _parameters(old, new):
    """Whatever a caller could pass must still be taken, and be enough."""
    yield from _gone(old, new)
    for name, now in new.items():
        if now.get("required") and not old.get(name, {}).get("required"):
            yield f"{name} has become required"
    for name, was, now in _in_both(old, new):
        for loss in _parameter(was, now):
            yield f"{name} {loss}"


def _parameter(was, now):
    if now.get("takes") not in (was.get("takes"), *_WIDER.get(was.get("takes"), ())):
        yield f"took {was.get('takes')}, and takes {now.get('takes')}"
    for trait in ("default", "position", "repeatable", "by_name"):
        if trait in was and was[trait] != now.get(trait):
            yield f"had {trait} {was[trait]!r}, and has {now.get(trait)!r}"
    for choice in was.get("choices", ()):
        if choice not in now.get("choices", [choice]):
            yield f"no longer takes {choice!r}"
    if now.get("min", -math.inf) > was.get("min", -math.inf):
        yield f"no longer takes values below {now['min']}"
    if now.get("max", math.inf) < was.get("max", math.inf):
        yield f"no longer takes values above {now['max']}"


_COMPARISONS = {
    **dict.fromkeys(("options", "route parameters", "signatures"), _parameters),
    **dict.fromkeys(("--json", "responses", "response schemas", "messages"), _names_and_types),
    **dict.fromkeys(("CSV columns", "attributes", "metric labels", "series"), _gone),
}
