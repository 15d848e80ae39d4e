"""The hybrid model: a sum of sources, each scaled by the same weather.

C = (α·heating + β·traffic + γ) · wind^−δ · exp(η·rain + λ·mixing height + μ·inversion)
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import least_squares, nnls

from kerbwatch.studies.attribution.observations import Floats

Rows = NDArray[np.bool_] | slice
EVERY_ROW = slice(None)
SOURCES = ("traffic", "heating", "background")
WEATHER = ("wind_speed", "rain", "mixing_height", "inversion")


@dataclass(frozen=True)
class Hybrid:
    """Columns are scaled to about 1. Coefficients times `scales` are in the data's own units."""

    source_names: list[str]
    weather_names: list[str]
    sources: Floats
    weather: Floats
    measured: Floats
    scales: Floats
    level: float  # what `measured` was divided by

    @classmethod
    def of(cls, columns: dict[str, Floats]) -> "Hybrid":
        columns = columns | {"background": np.ones_like(columns["measured"])}
        if "wind_speed" in columns:
            columns["wind_speed"] = -np.log(columns["wind_speed"])
        source_names = [name for name in SOURCES if name in columns]
        weather_names = [name for name in WEATHER if name in columns]
        terms = np.column_stack([columns[name] for name in source_names + weather_names])
        sizes = np.sqrt((terms**2).mean(axis=0))
        sizes[sizes == 0] = 1
        level = float(abs(columns["measured"]).mean()) or 1.0
        count = len(source_names)
        scales = np.where(np.arange(len(sizes)) < count, level, 1) / sizes
        sources, weather = np.hsplit(terms / sizes, [count])
        measured = columns["measured"] / level
        return cls(source_names, weather_names, sources, weather, measured, scales, level)

    def parts(self, coefficients: Floats, rows: Rows = EVERY_ROW) -> Floats:
        """Each source's contribution to each row."""
        strengths, powers = np.split(coefficients, [len(self.source_names)])
        return self._diluted(powers, rows) * strengths

    def slopes(self, coefficients: Floats, rows: Rows = EVERY_ROW) -> Floats:
        """How each row's value changes with each coefficient."""
        strengths, powers = np.split(coefficients, [len(self.source_names)])
        diluted = self._diluted(powers, rows)
        return np.hstack([diluted, self.weather[rows] * (diluted @ strengths)[:, None]])

    def fit(self, rows: Rows = EVERY_ROW) -> Floats:
        """By least squares. No source may be negative."""
        measured, powers = self.measured[rows], np.zeros(len(self.weather_names))
        strengths = np.maximum(nnls(self.sources[rows], measured)[0], 1e-3)

        def errors(guess: Floats) -> Floats:
            return np.asarray(self.parts(guess, rows).sum(axis=1) - measured)

        found = least_squares(
            errors,
            np.append(strengths, powers),
            partial(self.slopes, rows=rows),
            bounds=(np.append(0 * strengths, powers - np.inf), np.inf),
        )
        return np.asarray(found.x)

    def _diluted(self, powers: Floats, rows: Rows) -> Floats:
        return self.sources[rows] * np.exp(np.clip(self.weather[rows] @ powers, -50, 50))[:, None]
