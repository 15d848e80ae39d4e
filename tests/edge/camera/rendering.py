"""Draws a road through a pinhole camera. x runs across the road, y along it and z up, in metres."""

import math
from dataclasses import dataclass

import cv2
import numpy as np

_GLASS, _TYRE = (52, 44, 40), (22, 22, 22)
_SUN = np.array([0.9, -0.35])  # where the shadow of a point 1 m up falls


class Camera:
    def __init__(self, position, target, focal_px, size=(640, 360)):
        self.position, self.size, self.focal_px = np.array(position, float), size, focal_px
        ahead = np.array(target, float) - self.position
        ahead /= np.linalg.norm(ahead)
        right = np.cross(ahead, (0, 1e-6, 1))
        right /= np.linalg.norm(right)
        self._turn = np.array([right, np.cross(ahead, right), ahead])

    def depth(self, points):
        return (np.array(points, float) - self.position) @ self._turn[2]

    def project(self, points):
        seen = (np.array(points, float) - self.position) @ self._turn.T
        scale = self.focal_px / np.maximum(seen[..., 2:], 0.5)
        return seen[..., :2] * scale + np.array(self.size) / 2

    def fill(self, picture, points, colour):
        if self.depth(points).min() > 0.5:
            corners = np.round((self.project(points) - 0.5) * 16).astype(np.int32)
            cv2.fillConvexPoly(picture, cv2.convexHull(corners), colour, cv2.LINE_AA, 4)


@dataclass(frozen=True)
class Mover:
    """Its middle is at y = 0 at `at_s`. `place(time_s)` replaces the steady speed."""

    x: float
    at_s: float
    speed_ms: float
    size: tuple = (4.4, 1.8, 1.45)
    colour: tuple = (200, 200, 200)
    kind: str = "car"  # or "lorry", "person", or "shadow" for one that is out of sight
    place: object = None

    def y(self, time_s):
        return self.place(time_s) if self.place else self.speed_ms * (time_s - self.at_s)

    def blocks(self, time_s):
        """Each is (rear, front, half width, bottom, top, colour, inset of the top)."""
        length, width, height = self.size
        end, half = length / 2, width / 2
        if self.kind == "person":
            stride = 0.3 * math.sin(6 * time_s + self.x)
            return [
                (stride - 0.08, stride + 0.08, 0.15, 0, 0.85, (60, 40, 30), 0),
                (-stride - 0.08, -stride + 0.08, 0.15, 0, 0.85, (60, 40, 30), 0),
                (-0.14, 0.14, 0.24, 0.85, 1.5, self.colour, 0),
                (-0.09, 0.09, 0.09, 1.5, 1.75, (120, 150, 200), 0),
            ]
        wheels = [(y - 0.3, y + 0.3, half, 0, 0.4, _TYRE, 0) for y in (0.8 - end, end - 0.8)]
        if self.kind == "car":
            return [
                *wheels,
                (-end, end, half, 0.2, 0.6 * height, self.colour, 0),
                (-0.9 * end, 0.5 * end, 0.93 * half, 0.6 * height, height, _GLASS, 0.45),
            ]
        return [
            *wheels,
            (-end, end, half, 0.35, 0.5 * height, self.colour, 0),
            (end - 1.8, end, half, 0.5 * height, 0.85 * height, _GLASS, 0.1),
            (-end, end - 1.9, half, 0.5 * height, height, (215, 220, 220), 0),
        ]

    def at(self, time_s, across, along, up):
        return self.x + across, self.y(time_s) + math.copysign(1, self.speed_ms) * along, up


def empty_road(camera, half_width_m):
    width, height = camera.size
    random = np.random.default_rng(0)
    picture = np.full((height, width, 3), (70, 115, 85), np.uint8)
    for y in range(-120, 200, 4):
        for x, half, length, colour in (
            (0, half_width_m + 2, 4.2, (150, 155, 160)),
            (0, half_width_m, 4.4, (105, 105, 105)),
            *((x, 0.07, 2 * (y % 8 == 0), (225, 225, 225)) for x in (-3.4, 0, 3.4)),
        ):
            if length:
                ends = (y - 0.4 * (colour[0] == 105), y + length)
                camera.fill(picture, [(x + s, e, 0) for s in (-half, half) for e in ends], colour)
    grain = sum(
        cv2.resize(random.normal(0, 3, (height // cell, width // cell)), camera.size)
        for cell in (2, 8, 40)
    )
    return (picture + grain[..., None]).clip(0, 255).astype(np.uint8)


def draw(camera, road, movers, time_s, sun=False, night=False):
    near = [each for each in movers if abs(each.y(time_s)) < 110]
    light = np.full(road.shape[:2], 255, np.uint8)
    for mover in near:
        length, width, height = mover.size
        ends = [(a * width / 2, b * length / 2) for a in (-1, 1) for b in (-1, 1)]
        under = np.array([mover.at(time_s, *end, 0) for end in ends])
        thrown = under + np.append(_SUN * height * sun, 0)
        camera.fill(light, [*under, *thrown], 125)
    light = cv2.GaussianBlur(light, (0, 0), 1).astype(np.float32) / 255
    if night:
        light = 0.16 * light + _pools(camera, near, time_s)
    picture = cv2.multiply(road, cv2.merge([light] * 3), dtype=cv2.CV_8U)
    lamps = np.zeros_like(picture)
    for mover in sorted(
        near, key=lambda each: -math.dist(each.at(time_s, 0, 0, 0), camera.position)
    ):
        if mover.kind != "shadow":
            _draw_mover(camera, picture, lamps, mover, time_s, 0.16 if night else 1)
    if not night:
        return picture
    bloom = cv2.resize(cv2.GaussianBlur(cv2.pyrDown(lamps), (0, 0), 2.5), camera.size)
    return cv2.addWeighted(cv2.add(picture, lamps), 1, bloom, 3, 0)


def _pools(camera, movers, time_s):
    pools = np.zeros(camera.size[::-1], np.uint8)
    for mover in movers:
        front = mover.size[0] / 2
        for reach, level in ((14, 45), (10, 100), (6, 170)):
            spread = 0.9 + 0.07 * reach
            corners = [(-0.7, front + 1), (0.7, front + 1), (spread, front + reach)]
            corners.append((-spread, front + reach))
            pool = np.zeros_like(pools)
            camera.fill(pool, [mover.at(time_s, *corner, 0) for corner in corners], level)
            pools = cv2.max(pools, pool)
    return cv2.GaussianBlur(pools, (0, 0), camera.size[0] / 110).astype(np.float32) / 170


def _draw_mover(camera, picture, lamps, mover, time_s, light):
    def face(points, colour, shade=1.0):
        placed = [mover.at(time_s, *point) for point in points]
        camera.fill(picture, placed, [light * shade * part for part in colour])
        camera.fill(lamps, placed, (0, 0, 0))

    side = math.copysign(1, camera.position[0] - mover.x)
    facing = bool((camera.position[1] - mover.y(time_s)) * mover.speed_ms > 0)
    blocks = sorted(mover.blocks(time_s), key=lambda b: (b[3], b[0] if facing else -b[0]))
    for rear, front, half, bottom, top, colour, inset in blocks:
        low = [(a * half, b, bottom) for a in (-side, side) for b in (rear, front)]
        high = [(a * half, b, top) for a in (-side, side) for b in (rear + inset, front - inset)]
        face(low + high, colour, 0.65)
        face(low[facing::2] + high[facing::2], colour, 0.8)
        face(high, mover.colour if colour == _GLASS else colour)
    if mover.kind == "person":
        return
    end, half = mover.size[0] / 2 * (1 if facing else -1), mover.size[1] / 2
    face([(x, end, z) for x in (-0.4, 0.4) for z in (0.35, 0.65)], _TYRE)
    for x in (0.3 - half, half - 0.3):
        lamp = [(x + dx, end, z) for dx in (-0.17, 0.17) for z in (0.58, 0.78)]
        face(lamp, (240, 245, 245) if facing else (30, 30, 190))
        glow = (255, 255, 255) if facing else (30, 30, 160)
        camera.fill(lamps, [mover.at(time_s, *point) for point in lamp], glow)
