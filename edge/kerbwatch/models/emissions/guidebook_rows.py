"""Rows of the EMEP/EEA guidebook's tables, and the speed curves that they describe."""

import math
from collections.abc import Callable, Sequence
from typing import Literal

import msgspec

from kerbwatch.models.emissions.curves import Curve, NonNegative, Speed

_STEP_KMH = 0.1
_TOLERANCE = 0.003
_POLE_MARGIN_KMH = 1.0
_WEAR_SPEEDS_KMH = (0.0, 40.0, 90.0, 95.0, 300.0)  # the corners of the two speed corrections


class ExhaustRow(msgspec.Struct, frozen=True, kw_only=True):
    """Hot exhaust in g/km, or energy use (pollutant EC) in MJ/km."""

    category: str
    fuel: str
    segment: str
    euro: str
    technology: str = ""
    pollutant: str
    mode: str = ""
    load: float | None = None
    vmin_kmh: Speed
    vmax_kmh: Speed
    alpha: float
    beta: float
    gamma: float
    delta: float
    epsilon: float
    zita: float
    hta: float
    reduction_factor: float  # a fraction, although the guidebook heads it as a percentage
    check_speed_kmh: Speed
    check_value: float

    def __post_init__(self) -> None:
        if not 0 < self.vmin_kmh < self.vmax_kmh:
            raise ValueError("vmin_kmh must be above 0 and below vmax_kmh")

    def formula(self, speed_kmh: float) -> float:
        v = min(max(speed_kmh, self.vmin_kmh), self.vmax_kmh)
        above = self.alpha * v * v + self.beta * v + self.gamma + self.delta / v
        below = self.epsilon * v * v + self.zita * v + self.hta
        return above / below * (1 - self.reduction_factor) if below else math.nan

    def poles_kmh(self) -> list[float]:
        """Speeds in the valid range at which the fitted denominator passes through zero."""
        discriminant = self.zita**2 - 4 * self.epsilon * self.hta
        if discriminant < 0:
            return []
        # This form of the quadratic formula stays accurate when epsilon is all but zero.
        q = -(self.zita + math.copysign(math.sqrt(discriminant), self.zita)) / 2
        roots = [top / bottom for top, bottom in ((q, self.epsilon), (self.hta, q)) if bottom]
        return [root for root in roots if self.vmin_kmh <= root <= self.vmax_kmh]

    def curve(self) -> Curve:
        """A spike at a pole is an artefact of the fit, so the curve goes straight across it."""
        poles = self.poles_kmh()
        steps = range(max(1, round((self.vmax_kmh - self.vmin_kmh) / _STEP_KMH)))
        speeds = [*(round(self.vmin_kmh + step * _STEP_KMH, 6) for step in steps), self.vmax_kmh]
        speeds = [v for v in speeds if all(abs(v - pole) >= _POLE_MARGIN_KMH for pole in poles)]
        return _thinned(speeds, [max(0.0, self.formula(v)) for v in speeds])


class WearRow(msgspec.Struct, frozen=True):
    source: Literal["tyre", "brake", "road"]
    vehicle: str
    tsp_g_km: NonNegative
    pm10_fraction: NonNegative
    pm25_fraction: NonNegative

    def speed_correction(self, speed_kmh: float) -> float:
        if self.source == "tyre":
            if speed_kmh > 90:
                return 0.902
            return 1.39 if speed_kmh < 40 else 1.78 - 0.00974 * speed_kmh
        if self.source == "brake":
            return 2.75 - 0.027 * min(max(speed_kmh, 40), 95)
        return 1.0


def wear_curve(rows: Sequence[WearRow], axles: int, fraction: Callable[[WearRow], float]) -> Curve:
    """Tyre, brake and road wear together. The table's tyre wear is for two axles."""
    values = (
        sum(
            row.tsp_g_km
            * (axles / 2 if row.source == "tyre" else 1)
            * fraction(row)
            * row.speed_correction(speed_kmh)
            for row in rows
        )
        for speed_kmh in _WEAR_SPEEDS_KMH
    )
    return Curve(_WEAR_SPEEDS_KMH, tuple(map(_rounded, values)))


def _rounded(value: float) -> float:
    return float(f"{value:.4g}")


def _thinned(speeds: list[float], values: list[float]) -> Curve:
    """Keeps only the points needed for straight lines to pass close to all the others."""
    slack = max(values) * 1e-5  # a relative tolerance alone would keep every point near zero
    kept = [0]
    least_slope, most_slope = -math.inf, math.inf
    for i in range(1, len(speeds)):
        slope = (values[i] - values[kept[-1]]) / (speeds[i] - speeds[kept[-1]])
        if not least_slope <= slope <= most_slope:
            kept.append(i - 1)
            least_slope, most_slope = -math.inf, math.inf
        rise, run = values[i] - values[kept[-1]], speeds[i] - speeds[kept[-1]]
        allowed = values[i] * _TOLERANCE + slack
        least_slope = max(least_slope, (rise - allowed) / run)
        most_slope = min(most_slope, (rise + allowed) / run)
    kept.append(len(speeds) - 1)
    return Curve(tuple(speeds[i] for i in kept), tuple(_rounded(values[i]) for i in kept))
