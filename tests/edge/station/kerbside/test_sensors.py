"""Each kind of sensor, and each mishap, on the simulated board."""

import pytest

from kerbwatch.models.calibration.zero_span import ImplausibleError
from tests.support.kerbside import STREET, street

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("name", "spans", "offset", "within"),
    [("o3", [400], -20, 4), ("voc", [2000, 8000], 150, 5), ("co", [50_000], 900, 50)],
)
def test_the_calibration_undoes_the_wear(bench, name, spans, offset, within):
    # The NO₂ cell is far off, which must not leak into the O₃ cell's calibration.
    wear = {f"{name}_ppb": {"offset": offset, "sensitivity": 0.8}, "no2_ppb": {"offset": 57}}
    with bench(world=street(STREET | {"voc_ppb": 200}, co_sensor="dgs"), wear=wear) as kerb:
        entry = kerb.calibrate(name, spans)
    assert entry["gain"] == pytest.approx(1 / 0.8, rel=0.015)
    assert entry["offset"] == pytest.approx(-offset / 0.8, abs=within)


@pytest.mark.parametrize(
    ("cylinder", "flows", "sensitivity", "cause"),
    [
        ({"no2_ppb": 400}, False, 1, "no_gas_flow"),
        ({"co_ppb": 5000}, True, 1, "wrong_cylinder"),
        ({"no2_ppb": 400}, True, 0, "dead_cell"),
        ({"no2_ppb": 50_000}, True, 1, "saturated"),
    ],
)
def test_a_mishap_is_refused_with_its_cause(bench, cylinder, flows, sensitivity, cause):
    with bench(wear={"no2_ppb": {"sensitivity": sensitivity}}) as kerb:
        with pytest.raises(ImplausibleError) as refusal:
            kerb.calibrate("no2", [400], lambda on: kerb.kit.apply(cylinder if on else {}, flows))
        assert kerb.call("calibrations") == []
    assert refusal.value.cause == cause
