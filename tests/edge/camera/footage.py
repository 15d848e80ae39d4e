"""The four real clips, changed in ways whose effect on their labelled crossings is known."""

import json
from bisect import bisect_left
from dataclasses import dataclass, replace

import cv2
import numpy as np

from kerbwatch.camera.geometry import Line
from kerbwatch.camera.pipeline import Pipeline
from kerbwatch.camera.video import Frame
from tests.support.needs import shared_file

cv2.setNumThreads(1)

CLIPS = ("overhead_intel", "street_ozlu", "junction_otc", "motorway_degirum")
TOLERANCE_S = 0.5
_HEADINGS = {"down": (0, 1), "up": (0, -1), "left": (-1, 0), "right": (1, 0)}


@dataclass(frozen=True)
class Footage:
    """`picture(n)` gives frame n. `truth` holds (seconds, direction, label)."""

    picture: object
    length: int
    fps: float
    line: tuple
    truth: list

    def frames(self):
        return (Frame(n, n / self.fps, self.picture(n)) for n in range(self.length))

    def count(self, detector=None, road=None):
        pipeline = Pipeline(self.frames(), Line(*self.line), detector, road)
        passes = [each for frame in self.frames() for each in pipeline.feed(frame)]
        return passes + pipeline.finish()

    def errors(self, passes):
        return mismatches(self.truth, [(each.time_s, each.direction) for each in passes])

    def save(self, path):
        size = self.picture(0).shape[1::-1]
        code = "mp4v" if path.suffix == ".mp4" else "MJPG"
        writer = cv2.VideoWriter(str(path), cv2.VideoWriter.fourcc(*code), self.fps, size)
        for frame in self.frames():
            writer.write(frame.image)
        writer.release()
        return path


def mismatches(truth, found, tolerance_s=TOLERANCE_S):
    """The crossings missed and those invented, as (seconds, direction)."""
    spare, missed = sorted(found), []
    for time_s, direction in sorted(each[:2] for each in truth):
        near = [f for f in spare if f[1] == direction and abs(f[0] - time_s) <= tolerance_s]
        if near:
            spare.remove(near[0])
        else:
            missed.append((time_s, direction))
    return missed, spare


def labels(name):
    """A clip's path, line, frame rate and crossings."""
    entries = json.loads(shared_file("camera/truth.json").read_text())
    entry = next(each for each in entries if each["file"] == f"{name}.mp4")
    x1, y1, x2, y2 = entry["line"]
    truth = []
    for event in entry["events"]:
        dx, dy = _HEADINGS[event["direction"]]
        direction = 0 if (x2 - x1) * dy - (y2 - y1) * dx > 0 else 1
        truth.append((event["frame"] / entry["fps"], direction, event["class"]))
    return shared_file(f"camera/{name}.mp4"), (x1, y1, x2, y2), entry["fps"], truth


def clip(name):
    path, line, fps, truth = labels(name)
    video = cv2.VideoCapture(str(path), cv2.CAP_FFMPEG, [cv2.CAP_PROP_N_THREADS, 1])
    pictures = []
    while (picture := video.read()[1]) is not None:
        pictures.append(picture)
    return Footage(pictures.__getitem__, len(pictures), fps, line, truth)


def filtered(footage, change):
    return replace(footage, picture=lambda n: change(footage.picture(n), n))


def mirrored(footage):
    last = footage.picture(0).shape[1] - 1
    x1, y1, x2, y2 = footage.line
    return replace(
        filtered(footage, lambda picture, _: cv2.flip(picture, 1)),
        line=(last - x1, y1, last - x2, y2),
        truth=[(time_s, 1 - direction, label) for time_s, direction, label in footage.truth],
    )


def backwards(footage):
    last = footage.length - 1
    truth = [
        (last / footage.fps - t, 1 - direction, label) for t, direction, label in footage.truth
    ]
    return replace(footage, picture=lambda n: footage.picture(last - n), truth=truth)


def scaled(footage, zoom):
    def shrink(picture, _):
        return cv2.resize(picture, None, fx=zoom, fy=zoom, interpolation=cv2.INTER_AREA)

    return replace(filtered(footage, shrink), line=tuple(zoom * each for each in footage.line))


def at_rate(footage, fps):
    return replace(
        footage,
        picture=lambda n: footage.picture(min(round(n * footage.fps / fps), footage.length - 1)),
        length=int(footage.length * fps / footage.fps),
        fps=fps,
    )


def darkened(footage, gain=0.25):
    return filtered(footage, lambda picture, _: cv2.convertScaleAbs(picture, alpha=gain))


def noisy(footage, sigma=12):
    height, width, _ = footage.picture(0).shape
    grain = np.random.default_rng(1).normal(0, sigma, (height + 64, width + 64, 3)).astype(np.int16)

    def add_grain(picture, n):
        top, left = np.random.default_rng(n).integers(64, size=2)
        return cv2.add(picture, grain[top : top + height, left : left + width], dtype=cv2.CV_8U)

    return filtered(footage, add_grain)


def stop_and_go(footage, wait_s=3):
    """Everything halts as each vehicle's front half is over the line, and rocks a little."""
    stops = {round((time_s - 0.1) * footage.fps) for time_s, *_ in footage.truth}
    order = []
    for n in range(footage.length):
        order.append(n)
        if n in stops:
            order += [n - (k % 16 in (8, 9)) for k in range(round(wait_s * footage.fps))] + [n]
    latest = np.maximum.accumulate(order)
    truth = [
        (bisect_left(latest, round(time_s * footage.fps)) / footage.fps, direction, label)
        for time_s, direction, label in footage.truth
    ]
    halting = replace(footage, picture=lambda n: footage.picture(order[n]), length=len(order))
    return replace(noisy(halting, 2), truth=truth)


def side_by_side(left, right):
    """Two roads under one horizontal line."""
    width = left.picture(0).shape[1]
    return replace(
        left,
        picture=lambda n: np.hstack([left.picture(n), right.picture(n)]),
        line=(*left.line[:2], right.line[2] + width, right.line[3]),
        truth=left.truth + right.truth,
    )


VARIANTS = {
    "as filmed": lambda footage: footage,
    "mirrored": mirrored,
    "backwards": backwards,
    "half size": lambda footage: scaled(footage, 0.5),
    "10 frames/s": lambda footage: at_rate(footage, 10),
    "darkened": darkened,
    "noisy": noisy,
    "dark and noisy": lambda footage: noisy(darkened(footage), 5),
    "quarter size": lambda footage: scaled(footage, 0.25),
    "stop and go": stop_and_go,
}
