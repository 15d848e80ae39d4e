"""How much of a source's NOx is NO₂ by the time that it arrives."""

import numpy as np

from kerbwatch.core.units import convert
from kerbwatch.studies.dispersion.weather import Floats

USUAL_PRIMARY_SHARE = 0.15
_UG_M3_PER_PPB = convert(1.0, "ppb", "ugm3", gas="no2")


def added_no2_ug_m3(
    nox_ug_m3: Floats, ozone_ppb: float | None, primary_share: float, background_nox_ug_m3: float
) -> Floats:
    """Each molecule of ozone turns one of NO. Without ozone, an empirical curve stands in."""
    if ozone_ppb is None:
        background = np.array([background_nox_ug_m3])
        added = _empirical_ug_m3(nox_ug_m3 + background) - _empirical_ug_m3(background)
        return np.maximum(added, 0)
    ozone_ug_m3 = max(ozone_ppb, 0) * _UG_M3_PER_PPB
    return primary_share * nox_ug_m3 + np.minimum((1 - primary_share) * nox_ug_m3, ozone_ug_m3)


def _empirical_ug_m3(nox_ug_m3: Floats) -> Floats:
    """Derwent and Middleton's curve for hourly values."""
    ppb = nox_ug_m3 / _UG_M3_PER_PPB
    log = np.log10(np.maximum(ppb, 1))
    curve = 2.166 - ppb * (1.236 - 3.348 * log + 1.933 * log**2 - 0.326 * log**3)
    return _UG_M3_PER_PPB * np.select([ppb < 9, ppb > 1141.5], [0.722 * ppb, 0.25 * ppb], curve)
