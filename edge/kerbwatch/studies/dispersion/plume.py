"""A point's plume, tabulated by distance and by angle from the wind."""

from dataclasses import dataclass

import numpy as np

from kerbwatch.studies.dispersion.weather import Floats

NEAREST_M = 0.05
LOG_STEP = 0.08
DISTANCES_M = NEAREST_M * np.exp(LOG_STEP * np.arange(183))  # to 105 km
ANGLES = 720

_AHEAD = np.arange(ANGLES // 4) * 2 * np.pi / ANGLES
_ACROSS_M = np.outer(DISTANCES_M, np.sin(_AHEAD))


def distance_index(distance_m: Floats) -> Floats:
    """The fractional place in DISTANCES_M, kept short of the last so that it has a neighbour."""
    place = np.log(np.maximum(distance_m, NEAREST_M) / NEAREST_M) / LOG_STEP
    return np.minimum(place, len(DISTANCES_M) - 1.000001)


_ALONG_SHARE, _along = np.modf(distance_index(np.outer(DISTANCES_M, np.cos(_AHEAD))))
_ALONG_ROW = _along.astype(np.intp)


@dataclass(frozen=True)
class Plume:
    """At each of DISTANCES_M downwind, for an emission of 1 g/s and one receptor height."""

    crosswind_s_m2: Floats  # the concentration summed across the wind
    lateral_m: Floats  # the standard deviation across the wind
    wandering: Floats  # the share that goes in all directions alike

    def table(self) -> Floats:
        """Concentration times distance, by distance and by angle anticlockwise from downwind."""

        def downwind(values: Floats) -> Floats:
            return values[_ALONG_ROW] + np.diff(values)[_ALONG_ROW] * _ALONG_SHARE

        lateral_m = downwind(self.lateral_m)
        directed = downwind(self.crosswind_s_m2 * (1 - self.wandering))
        directed *= np.exp(-0.5 * np.minimum((_ACROSS_M / lateral_m) ** 2, 200))
        directed *= DISTANCES_M[:, None] / (np.sqrt(2 * np.pi) * lateral_m)
        table = np.zeros((len(DISTANCES_M), ANGLES))
        table[:, : len(_AHEAD)] = directed
        table[:, : -len(_AHEAD) : -1] = directed[:, 1:]
        table += (self.crosswind_s_m2 * self.wandering / (2 * np.pi))[:, None]
        table[-2:] = 0  # so that nothing is carried beyond the table
        return table


def interpolate(table: Floats, rows: Floats, columns: Floats) -> Floats:
    """Bilinear, at fractional places that lie short of the last row and column."""
    row, column = rows.astype(np.intp), columns.astype(np.intp)
    flat, width = table.ravel(), table.shape[1]
    corner = row * width + column
    share = columns - column
    near, far = flat[corner], flat[corner + width]
    near += (flat[corner + 1] - near) * share
    far += (flat[corner + width + 1] - far) * share
    return np.asarray(near + (far - near) * (rows - row))
