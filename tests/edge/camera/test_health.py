from itertools import groupby

import cv2
import numpy as np
import pytest

from kerbwatch.camera.health import HealthMonitor
from kerbwatch.camera.passes import CameraState
from kerbwatch.camera.video import Frame
from tests.edge.camera import footage


@pytest.fixture(scope="module")
def street():
    return footage.at_rate(footage.clip("street_ozlu"), 3)


def shifted(picture, x, y):
    move = np.float32([[1, 0, x], [0, 1, y]])
    return cv2.warpAffine(picture, move, picture.shape[1::-1], borderMode=cv2.BORDER_REFLECT)


def changes(frames, monitor=None):
    monitor, seen = monitor or HealthMonitor(), []
    for frame in frames:
        monitor.update(frame)
        seen.append((monitor.state, monitor.since_s))
    return [change for change, _ in groupby(seen)]


FAULTS = {
    "frozen": (CameraState.frozen, lambda picture, first: first),
    "unlit": (CameraState.dark, lambda picture, first: picture // 50),
    "taped over": (CameraState.covered, lambda picture, first: picture // 100 + 120),
    "bagged": (CameraState.covered, lambda picture, first: cv2.blur(picture, (151, 151))),
    "knocked": (CameraState.moved, lambda picture, first: shifted(picture, 60, 15)),
    "turned away": (CameraState.moved, lambda picture, first: cv2.flip(picture, -1)),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_is_dated_from_its_start_and_ends(street, fault):
    state, spoil = FAULTS[fault]
    first = street.picture(30)
    spoilt = footage.filtered(street, lambda p, n: spoil(p, first) if 30 <= n < 72 else p)
    _, blind, again = changes(spoilt.frames())
    assert blind == (state, pytest.approx(10, abs=0.7))
    assert again[0] is CameraState.seeing
    assert again[1] >= 24


@pytest.mark.slow
@pytest.mark.parametrize("name", footage.CLIPS)
def test_traffic_sway_dusk_and_exposure_jumps_are_not_faults(name):
    real = footage.at_rate(footage.clip(name), 3)
    dusk = footage.filtered(
        real, lambda p, n: cv2.convertScaleAbs(shifted(p, n % 7, n % 3), alpha=1 - 0.8 * (n > 20))
    )
    assert [state for state, _ in changes(dusk.frames())] == [CameraState.seeing]


def test_a_move_while_switched_off_is_noticed(street):
    before = HealthMonitor()
    changes(street.frames(), before)
    knocked = (Frame(n, t, shifted(picture, 60, 0)) for n, t, picture in street.frames())
    assert changes(knocked, HealthMonitor(before.edge_map))[-1] == (CameraState.moved, 0)
