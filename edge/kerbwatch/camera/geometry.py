"""Boxes in a picture, and the counting line."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import cv2
import numpy as np
from numpy.typing import NDArray

Image = NDArray[Any]
Point = tuple[float, float]


def minus(first: Point, second: Point) -> Point:
    return first[0] - second[0], first[1] - second[1]


class Box(NamedTuple):
    """An axis-aligned bounding box, in pixels."""

    left: float
    top: float
    right: float
    bottom: float

    @classmethod
    def around(cls, centre: Point, width: float, height: float) -> "Box":
        x, y = centre
        return cls(x - width / 2, y - height / 2, x + width / 2, y + height / 2)

    @property
    def width(self) -> float:
        return self.right - self.left

    @property
    def height(self) -> float:
        return self.bottom - self.top

    @property
    def area(self) -> float:
        left, top, right, bottom = self
        return (right - left) * (bottom - top) + 1e-6

    @property
    def size(self) -> float:
        """The side of a square of the same area."""
        return math.sqrt(self.area)

    @property
    def centre(self) -> Point:
        return (self.left + self.right) / 2, (self.top + self.bottom) / 2

    def moved(self, dx: float, dy: float) -> "Box":
        return Box(self.left + dx, self.top + dy, self.right + dx, self.bottom + dy)

    def grown(self, margin: float) -> "Box":
        return Box(self.left - margin, self.top - margin, self.right + margin, self.bottom + margin)

    def towards(self, other: "Box", share: float) -> "Box":
        return Box(*(a + (b - a) * share for a, b in zip(self, other, strict=True)))

    def clipped(self, other: "Box") -> "Box":
        left, top = max(self.left, other.left), max(self.top, other.top)
        right, bottom = min(self.right, other.right), min(self.bottom, other.bottom)
        return Box(left, top, max(left, right), max(top, bottom))

    def overlap(self, other: "Box") -> float:
        left, top, right, bottom = self
        if other[0] >= right or other[2] <= left or other[1] >= bottom or other[3] <= top:
            return 0.0
        width = min(right, other.right) - max(left, other.left)
        return width * (min(bottom, other.bottom) - max(top, other.top))

    def iou(self, other: "Box") -> float:
        shared = self.overlap(other)
        return shared and shared / (self.area + other.area - shared)

    def share_in(self, other: "Box") -> float:
        """Returns the share of this box that lies inside the other."""
        shared = self.overlap(other)
        return shared and shared / self.area

    def extent(self, direction: Point) -> float:
        """Returns its length along a unit vector, as that of the ellipse that fits in it."""
        return math.hypot(self.width * direction[0], self.height * direction[1])

    def pixels(self) -> tuple[slice, slice]:
        """Returns the rows and columns with which to index an image."""
        left, top, right, bottom = (max(0, round(edge)) for edge in self)
        return slice(top, bottom), slice(left, right)


def hull(boxes: Iterable[Box]) -> Box:
    lefts, tops, rights, bottoms = zip(*boxes, strict=True)
    return Box(min(lefts), min(tops), max(rights), max(bottoms))


def bounds(contour: Image) -> Box:
    x, y, width, height = cv2.boundingRect(contour)
    return Box(x, y, x + width, y + height)


def mask_coverage(mask: Image, box: Box) -> float:
    """Returns the share of the box in which the mask is set."""
    inside = mask[box.pixels()]
    return int(np.count_nonzero(inside)) / inside.size if inside.size else 0.0


class Line(NamedTuple):
    x1: float
    y1: float
    x2: float
    y2: float

    @property
    def length(self) -> float:
        return math.hypot(self.x2 - self.x1, self.y2 - self.y1)

    @property
    def tangent(self) -> Point:
        return (self.x2 - self.x1) / self.length, (self.y2 - self.y1) / self.length

    @property
    def normal(self) -> Point:
        """The unit vector of direction 0."""
        x, y = self.tangent
        return -y, x

    @property
    def bounds(self) -> Box:
        xs, ys = (self.x1, self.x2), (self.y1, self.y2)
        return Box(min(xs), min(ys), max(xs), max(ys))

    def across(self, vector: Point) -> float:
        """Returns the vector's component along the normal."""
        x, y = self.normal
        return vector[0] * x + vector[1] * y

    def offset(self, point: Point) -> float:
        """Returns the distance from the line, positive on the side that direction 0 leads to."""
        return self.across((point[0] - self.x1, point[1] - self.y1))

    def position(self, point: Point) -> float:
        """Returns how far along the line a point lies: 0 at its start, and 1 at its end."""
        x, y = self.tangent
        return ((point[0] - self.x1) * x + (point[1] - self.y1) * y) / self.length

    def distance(self, point: Point) -> float:
        position = self.position(point)
        return math.hypot(self.offset(point), max(0, -position, position - 1) * self.length)
