"""What the terminal and the certificate both say of a result."""

from kerbwatch.core.units import symbol
from kerbwatch.station.colocation.result import Result

SCORE_HEADINGS = ("Period", "Intervals", "RMSE", "R²", "MAE", "Bias", "Unit")


def score_rows(result: Result) -> list[tuple[object, ...]]:
    unit = symbol(result.unit) if result.unit else "as in the file"
    return [
        (name, scores.n, scores.rmse, scores.r2, scores.mae, scores.bias, unit)
        for name, scores in (("Test", result.test), ("Training", result.train))
    ]


def verdict_rows(result: Result) -> list[tuple[object, ...]]:
    return [
        (each.measure, each.value, each.target, "met" if each.met else "MISSED")
        for each in result.epa_targets
    ]


def why_no_targets(result: Result) -> str:
    if result.quantity is None:
        return (
            f"Not assessed: the header {result.reference!r} names no known pollutant. Give it as in"
            f" --reference no2 --column 'no2={result.reference}'."
        )
    if result.unit is None:
        return (
            "Not assessed: nothing states the reference's unit. Give it as in"
            f" --unit {result.quantity}=ug/m3."
        )
    return f"Not assessed: none is listed for {result.quantity.upper()}, or the test is too thin."


def uncertainty_text(result: Result) -> str:
    found = result.uncertainty
    if found is None:
        return why_no_targets(result)
    number = found.within_class or len(found.class_percent)
    text = (
        f"±{found.percent:.0f} % (k = 2) at {found.limit_ugm3:,g} µg/m³:"
        f" {'within' if found.within_class else 'beyond'} the {found.class_percent[number - 1]:g} %"
        f" of class {number} in CEN/TS 17660-1. A co-location alone awards no class."
    )
    if not found.limit_reached:
        text += " The test never reached the limit value, so this is an extrapolation."
    return text
