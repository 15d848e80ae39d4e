"""The object detector: a YOLOX model that was trained on COCO and exported to ONNX."""

from dataclasses import dataclass, replace
from pathlib import Path

import cv2
import numpy as np
import onnxruntime

from kerbwatch.camera.geometry import Box, Image, hull
from kerbwatch.core.errors import KerbwatchError

_STRIDES = (8, 16, 32)
_COCO_OUTPUTS = 85
_PADDING = 114
_MIN_SCORE = 0.15
_DEFAULT_SIDE_PX = 416
_MIN_BRIGHTNESS, _MAX_GAIN = 60, 2.5  # dark pictures are brightened
# From straight above, COCO models take a car for a mobile phone (67).
_CLASSES = {0: "person", 1: "bicycle", 2: "car", 3: "motorcycle", 5: "bus", 7: "truck", 67: "car"}
_TWO_WHEELERS = ("bicycle", "motorcycle")


@dataclass(frozen=True)
class Detection:
    box: Box
    score: float
    label: str  # a vehicle's label, or "person"


class Detector:
    def __init__(self, path: Path) -> None:
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = options.inter_op_num_threads = 1
        options.log_severity_level = 4
        model = path.read_bytes()
        try:
            self._session = onnxruntime.InferenceSession(model, options, ["CPUExecutionProvider"])
            given = self._session.get_inputs()[0]
            self._input = given.name
            self._height, self._width = (
                side if isinstance(side, int) else _DEFAULT_SIDE_PX for side in given.shape[2:]
            )
            shape = self._run(np.zeros((self._height, self._width, 3), np.uint8)).shape
        except Exception as error:  # onnxruntime's errors share no other base class
            raise KerbwatchError(f"{path}: not a YOLOX model in ONNX form ({error})") from None
        self._grid = np.array(
            [
                (column, row, stride)
                for stride in _STRIDES
                for row in range(self._height // stride)
                for column in range(self._width // stride)
            ]
        )
        if shape != (len(self._grid), _COCO_OUTPUTS):
            raise KerbwatchError(
                f"{path}: not a YOLOX model with the 80 COCO classes: its output is "
                f"{list(shape)}, where {[len(self._grid), _COCO_OUTPUTS]} is expected"
            )
        self.side = min(self._height, self._width)

    def detect(self, frame: Image, window: Box) -> list[Detection]:
        """Returns the vehicles and people in a window of the frame, in the frame's pixels."""
        crop = frame[window.pixels()]
        zoom = min(self._height / crop.shape[0], self._width / crop.shape[1])
        width, height = max(1, int(crop.shape[1] * zoom)), max(1, int(crop.shape[0] * zoom))
        while crop.shape[1] >= 3 * width and crop.shape[0] >= 3 * height:
            crop = cv2.resize(crop, None, fx=0.5, fy=0.5)
        crop = cv2.resize(crop, (width, height))
        gain = min(max(_MIN_BRIGHTNESS / (1 + float(crop[::8, ::8].mean())), 1), _MAX_GAIN)
        canvas = np.full((self._height, self._width, 3), _PADDING, np.uint8)
        canvas[:height, :width] = cv2.convertScaleAbs(crop, alpha=gain)
        rows = self._run(canvas)
        found = []
        for at in np.flatnonzero(rows[:, 4] > _MIN_SCORE):
            row, (*cell, stride) = rows[at], self._grid[at]
            kind = max(_CLASSES, key=lambda kind: row[5 + kind])
            score = float(row[4] * row[5 + kind])
            if score > _MIN_SCORE:
                centre = ((row[:2] + cell) * stride / zoom + window[:2]).tolist()
                box = Box.around(centre, *(np.exp(row[2:4]) * stride / zoom).tolist())
                found.append(Detection(box.clipped(window), score, _CLASSES[kind]))
        return _merge_riders(_suppress_overlaps(found))

    def _run(self, canvas: Image) -> Image:
        batch = canvas.transpose(2, 0, 1)[None].astype(np.float32, order="C")
        rows: Image = self._session.run(None, {self._input: batch})[0][0]
        return rows


def _class_group(label: str) -> str:
    return "two" if label in _TWO_WHEELERS else "person" if label == "person" else "four"


def _suppress_overlaps(found: list[Detection]) -> list[Detection]:
    """Suppresses non-maximum boxes, taking car, bus and truck as one class."""
    kept: list[Detection] = []
    for each in sorted(found, key=lambda each: -each.score):
        rivals = [
            other.box for other in kept if _class_group(other.label) == _class_group(each.label)
        ]
        if not any(each.box.iou(box) > 0.5 or each.box.share_in(box) > 0.85 for box in rivals):
            kept.append(each)
    return kept


def _merge_riders(found: list[Detection]) -> list[Detection]:
    """Merges each rider into their two-wheeler, and drops people who are inside a vehicle."""
    vehicles = [each for each in found if each.label != "person"]
    pedestrians = []
    for person in (each for each in found if each.label == "person"):
        for at, vehicle in enumerate(vehicles):
            share = person.box.share_in(vehicle.box)
            if vehicle.label in _TWO_WHEELERS and share > 0.2:
                box, score = hull([person.box, vehicle.box]), max(person.score, vehicle.score)
                vehicles[at] = replace(vehicle, box=box, score=score)
                break
            if share > 0.9 and person.box.height < 0.6 * vehicle.box.height:
                break
        else:
            pedestrians.append(person)
    return vehicles + pedestrians
