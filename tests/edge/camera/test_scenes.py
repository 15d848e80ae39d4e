"""Made scenes, in which what crosses the line is known exactly."""

import cv2
import numpy as np
import pytest

from kerbwatch.camera.detector import Detection
from kerbwatch.camera.geometry import Box, Line
from kerbwatch.camera.pipeline import Pipeline
from kerbwatch.camera.road import Road
from tests.edge.camera import footage, scenes
from tests.edge.camera.rendering import Mover
from tests.edge.camera.scenes import ABOVE, BRIDGE, KERB, MAST, PAINTS, rendered

pytestmark = pytest.mark.slow


VEHICLES = [
    Mover(-1.7, 1.3, -25, (4.6, 1.8, 1.45), PAINTS[0]),
    Mover(1.7, 3.5, 8, (3.7, 1.7, 1.5), PAINTS[3]),
    Mover(-1.7, 6.5, -14, (10, 2.5, 3.4), PAINTS[4], "lorry"),
]


@pytest.mark.parametrize("camera", ["BRIDGE", "MAST", "KERB", "ABOVE"])
def test_speed_is_within_5_percent_and_length_within_15(camera):
    camera = getattr(scenes, camera)
    scene = rendered(camera, VEHICLES, 8)
    passes = scene.count(road=Road(scenes.road_points(camera), *camera.size))
    assert scene.errors(passes) == ([], [])
    speeds = [3.6 * abs(each.speed_ms) for each in VEHICLES]
    assert [each.speed_kmh for each in passes] == pytest.approx(speeds, rel=0.05)
    lengths = [each.size[0] for each in VEHICLES]
    assert [each.length_m for each in passes] == pytest.approx(lengths, rel=0.15)


def test_speed_goes_by_frame_times_when_frames_are_lost():
    scene = rendered(MAST, [Mover(1.7, 2, 12)], 4, fps=20)
    kept = [frame for frame in scene.frames() if frame.number % 7 not in (1, 2, 5)]
    pipeline = Pipeline(kept, Line(*scene.line), road=Road(scenes.road_points(MAST), *MAST.size))
    (found,) = [each for frame in kept for each in pipeline.feed(frame)]
    assert found.speed_kmh == pytest.approx(43.2, rel=0.05)


def test_cars_side_by_side_and_joined_by_their_shadows_are_two():
    pair = [Mover(-5.0, 2, -12, colour=PAINTS[0]), Mover(-1.9, 2, -12, colour=PAINTS[3])]
    scene = rendered(BRIDGE, pair, 4, sun=True)
    assert scene.errors(scene.count()) == ([], [])


def test_a_car_that_is_hidden_on_the_line_counts_once():
    scene = rendered(KERB, [Mover(-1.7, 2, -9, colour=PAINTS[3])], 4.5)

    def behind_a_tree(picture, _):
        return cv2.rectangle(picture, (255, 60), (385, 260), (30, 70, 40), cv2.FILLED)

    hidden = footage.filtered(scene, behind_a_tree)
    assert hidden.errors(hidden.count()) == ([], [])


def test_a_car_that_waits_on_the_line_and_rolls_back_counts_once():
    def place(time_s):
        return np.interp(
            time_s, [0, 2, 3, 5, 6, 7, 8, 20, 24], [-22, -4, 0.3, 0.3, -0.4, 0.3, -0.1, -0.1, 24]
        )

    scene = rendered(ABOVE, [Mover(1.7, 0, 9, colour=PAINTS[4], place=place)], 24, fps=8)
    assert [each.direction for each in scene.count()] == [1]


@pytest.mark.parametrize("model", [False, True])
def test_people_shadows_parked_cars_and_exposure_jumps_are_not_counted(model, detector):
    others = [
        Mover(-5.5, 0, 1, colour=PAINTS[3], place=lambda _: 0.3),
        Mover(7.4, 3, 1.4, (0.4, 0.5, 1.75), PAINTS[3], "person"),
        Mover(-7.6, 5, -1.3, (0.4, 0.5, 1.75), PAINTS[0], "person"),
        Mover(1.7, 4, 10, (9, 2.5, 3), kind="shadow"),
    ]
    scene = rendered(MAST, [Mover(-1.7, 7, -12), *others], 9, fps=10, line_m=(-9, 9), sun=True)
    gains = [1, 1.5, 0.6, 1.2]
    jumping = footage.filtered(scene, lambda p, n: cv2.convertScaleAbs(p, alpha=gains[n // 12 % 4]))
    assert len(scene.truth) == 1
    assert jumping.errors(jumping.count(detector if model else None)) == ([], [])


@pytest.mark.parametrize("model", [False, True])
def test_at_night_lamps_are_counted_and_their_glare_is_not(model, detector):
    cars = [Mover(-1.7, 2.5, -14), Mover(-5.1, 2.7, -12), Mover(1.7, 4, 13), Mover(-1.7, 5.5, -14)]
    scene = rendered(BRIDGE, cars, 7, fps=12, night=True)
    assert scene.errors(scene.count(detector if model else None)) == ([], [])


class UnsteadyDetector:
    """Finds the red car, with a box that jumps about and a label that is often wrong."""

    side = 416

    def __init__(self):
        self.random, self.calls = np.random.default_rng(3), 0

    def detect(self, frame, window):
        x, y, width, height = cv2.boundingRect(cv2.inRange(frame, (0, 0, 100), (70, 70, 255)))
        jitter = self.random.uniform(-0.15, 0.15, 4) * np.tile((width, height), 2)
        self.calls += 1
        label = ("truck", "car", "car", "bus", "car", "car")[self.calls % 6]
        return [Detection(Box(*(np.array([x, y, x + width, y + height]) + jitter)), 0.7, label)]


def test_a_box_that_jitters_and_a_label_that_flickers_give_one_car():
    scene = rendered(ABOVE, [Mover(1.7, 6, 2.5, colour=PAINTS[3])], 11, fps=10)
    detector = UnsteadyDetector()
    assert [(each.direction, each.label) for each in scene.count(detector)] == [(1, "car")]
    assert detector.calls > 6


def test_the_detector_rests_while_the_road_is_empty():
    detector = UnsteadyDetector()
    assert rendered(BRIDGE, [], 3).count(detector) == []
    assert detector.calls == 0


def test_dense_two_way_traffic_of_small_real_vehicles(detector):
    scene = scenes.two_way_motorway()
    missed, invented = scene.errors(scene.count(detector))
    assert len(scene.truth) == 54
    assert len(missed) + len(invented) <= 3


def test_dense_distant_traffic_from_motion_alone():
    scene = scenes.SCENES["distant"]()
    missed, invented = scene.errors(scene.count())
    assert len(missed) + len(invented) <= 0.1 * len(scene.truth)
