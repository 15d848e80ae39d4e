from typing import Literal, NamedTuple


class Verdict(NamedTuple):
    """A `warning` needs attention some time; a `failure` stops or endangers records now."""

    check: str
    state: Literal["ok", "warning", "failure"]
    found: str
    fix: str | None = None
