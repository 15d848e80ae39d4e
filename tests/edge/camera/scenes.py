"""Traffic that the four clips lack: rendered, or composited from the motorway clip."""

from dataclasses import replace
from functools import cache

import cv2
import numpy as np

from tests.edge.camera import footage
from tests.edge.camera.footage import Footage
from tests.edge.camera.rendering import Camera, Mover, draw, empty_road

BRIDGE = Camera((0.5, -24, 9), (0, 0, 0), 620)
MAST = Camera((11, -15, 8), (0, 0, 0), 520)
KERB = Camera((20, 0, 11), (0, 0, 0), 520)
ABOVE = Camera((0, -0.5, 30), (0, 0, 0), 420)
DISTANT = Camera((4, -55, 24), (0, 0, 0), 400, (320, 180))
LANES = (-5.1, -1.7, 1.7, 5.1)
PAINTS = (
    (235, 235, 235), (35, 33, 32), (170, 168, 165), (40, 40, 170), (140, 80, 40), (85, 85, 88),
)  # fmt: skip


def rendered(camera, movers, seconds, fps=15, half_width_m=6.8, line_m=None, **light):
    road = empty_road(camera, half_width_m)
    ends = camera.project([(x, 0, 0) for x in line_m or (-half_width_m - 2, half_width_m + 1)])
    line = tuple(ends.ravel().tolist())
    normal = np.array([line[1] - line[3], line[2] - line[0]])
    truth = []
    for mover in (each for each in movers if each.kind in ("car", "lorry")):
        # It crosses when the middle of its body does, as the camera sees it.
        times = np.arange(0, seconds, 0.02)
        middles = camera.project([mover.at(t, 0, 0, mover.size[2] / 2) for t in times])
        sides = (middles - ends[0]) @ normal > 0
        for at in np.flatnonzero(sides[1:] != sides[:-1])[:1]:
            truth.append((float(times[at]), int(sides[at]), mover))

    def picture(n):
        return draw(camera, road, movers, n / fps, **light)

    return footage.noisy(Footage(picture, round(seconds * fps), fps, line, truth), 2.5)


def road_points(camera):
    metres = [(-6, -6), (6, -6), (6, 9), (-6, 9)]
    return [(*camera.project((x, y, 0)).tolist(), x, y) for x, y in metres]


def stream(seconds, seed, gap_s=(0.7, 2.0), lanes=LANES):
    """Close traffic in every lane, both ways, with a lorry now and then."""
    random, movers = np.random.default_rng(seed), []
    for x in lanes:
        speed_ms, time_s = np.sign(x) * random.uniform(10, 16), random.uniform(1.2, 2)
        while True:
            lorry = random.random() < 0.1
            size = (
                (random.uniform(7, 12), 2.5, 3.2) if lorry else (random.uniform(3.8, 5), 1.8, 1.5)
            )
            time_s += size[0] / 2 / abs(speed_ms)
            if time_s > seconds - 1:
                break
            paint, kind = PAINTS[random.integers(len(PAINTS))], "lorry" if lorry else "car"
            movers.append(Mover(x + random.uniform(-0.3, 0.3), time_s, speed_ms, size, paint, kind))
            time_s += size[0] / 2 / abs(speed_ms) + random.uniform(*gap_s)
    return movers


def queue(wait_s=8):
    """Two lanes roll up, stand with a car on the line, and leave."""

    def place(start_m):
        times = np.cumsum([0, 4, 1, 1, wait_s, 1, 1, 10])
        return lambda time_s: start_m - np.interp(time_s, times, [-38, -6, -1.5, 0, 0, 1.5, 6, 86])

    return [
        Mover(x, 0, -8, colour=PAINTS[(n + lane) % 5], place=place(7.5 * n + 2.5 * lane - 7.3))
        for lane, x in enumerate((-1.7, -5.1))
        for n in range(4)
    ]


@cache
def _motorway_layers():
    """Its empty road, and each frame's vehicles cut out, with the camera's drift removed."""
    real = footage.scaled(footage.clip("motorway_degirum"), 2 / 3)
    first = cv2.cvtColor(real.picture(real.length // 2), cv2.COLOR_BGR2GRAY)
    corners = cv2.goodFeaturesToTrack(first, 150, 0.02, 15)
    pictures = []
    for frame in real.frames():
        grey = cv2.cvtColor(frame.image, cv2.COLOR_BGR2GRAY)
        found = cv2.calcOpticalFlowPyrLK(first, grey, corners, None)[0]
        back = cv2.estimateAffinePartial2D(found, corners, ransacReprojThreshold=1)[0]
        pictures.append(cv2.warpAffine(frame.image, back, (640, 360), borderMode=1))
    road = np.median(pictures[::12], axis=0).astype(np.uint8)
    layers = []
    for picture in pictures:
        apart = cv2.cvtColor(cv2.absdiff(picture, road), cv2.COLOR_BGR2GRAY) > 16
        mask = cv2.morphologyEx(apart.view(np.uint8), cv2.MORPH_OPEN, np.ones((3, 3)))
        mask = cv2.morphologyEx(mask, cv2.MORPH_CLOSE, np.ones((7, 7)))
        shapes = cv2.findContours(mask, cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_SIMPLE)[0]
        layers.append([(cv2.convexHull(each), picture) for each in shapes if len(each) > 12])
    return real, road, layers


def crowded_motorway(delays=(0, 16, 160)):
    """The real vehicles, each driving by several times. No two ever take the same place."""
    real, road, layers = _motorway_layers()

    def picture(n):
        canvas = road.copy()
        shapes = [shape for delay in delays if n >= delay for shape in layers[n - delay]]
        for outline, source in sorted(shapes, key=lambda shape: shape[0][..., 1].max()):
            mask = cv2.fillConvexPoly(np.zeros(road.shape[:2], np.uint8), outline, 1)
            cv2.copyTo(source, mask, canvas)
        return canvas

    truth = [(t + delay / real.fps, *rest) for delay in delays for t, *rest in real.truth]
    end_s = real.length / real.fps
    return replace(real, picture=picture, truth=[each for each in truth if each[0] < end_s])


def far_line():
    """Real, small and oblique: a line across both carriageways, far up the motorway clip.

    Model-labelled from a picture of that one row of pixels over time.
    """
    frames = (33, 34, 71, 107, 108, 140, 214, 225, 228, 246, 255, 279, 290, 325, 326)
    real = footage.clip("motorway_degirum")
    truth = [(frame / real.fps, 0, "car") for frame in frames]
    return replace(real, line=(300, 130, 959, 130), truth=truth)


def two_way_motorway():
    crowded = crowded_motorway()
    return footage.scaled(footage.side_by_side(crowded, footage.backwards(crowded)), 0.5)


SCENES = {
    "far": far_line,
    "crowded": crowded_motorway,
    "two-way": two_way_motorway,
    "bridge": lambda: rendered(BRIDGE, stream(16, 1), 16),
    "sunny": lambda: rendered(BRIDGE, stream(16, 2), 16, sun=True),
    "mast": lambda: rendered(MAST, stream(16, 3), 16, sun=True),
    "kerb": lambda: rendered(KERB, stream(16, 4), 16),
    "above": lambda: rendered(ABOVE, stream(16, 5), 16, sun=True),
    "distant": lambda: rendered(DISTANT, stream(16, 6), 16),
    "night": lambda: rendered(BRIDGE, stream(16, 7, (1, 3.5)), 16, night=True),
    "queue": lambda: rendered(BRIDGE, queue(), 21),
}
