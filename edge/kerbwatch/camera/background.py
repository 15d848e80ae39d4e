"""Learns the empty scene, follows its light, and says what differs from it."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import cv2
import numpy as np

from kerbwatch.camera.boxes import Box, Image

_FOLLOW_S = 1.5  # how quickly the background follows the light
_ABSORB_S = 0.8  # a change that stands still so long is scenery, unless a vehicle holds it
_FORGET_S = 45.0
_RESTLESS_S = 4.0  # memory of each pixel's own unrest: leaves, water, compression
_LEARN_EVERY_S = 0.19
_SAMPLE = np.s_[4::9, 4::9]
_3X3 = np.ones((3, 3), np.uint8)
_5X5 = np.ones((5, 5), np.uint8)


@dataclass(frozen=True)
class Comparison:
    picture: Image
    grey: Image
    empty: Image  # the background, in this picture's exposure
    empty_grey: Image
    changed: Image  # 255 where they differ
    level: float  # the scene's mean brightness
    floor: float  # the least difference that is not noise


class Background:
    def __init__(self, pictures: Sequence[Image]) -> None:
        layers = [_smoothed(_exposed_as(pictures[0], picture)) for picture in pictures]
        self.picture: Image = _median(layers).astype(np.float32)
        shape = self.picture.shape[:2]
        self._unrest: Image = np.zeros(shape, np.float32)
        self._still_s: Image = np.zeros(shape, np.float32)
        self._changed: Image = np.zeros(shape, np.uint8)
        self._difference = self._limit = self._changed
        self._current = layers[0]
        self._grey = self._grey_before = _grey(layers[0])
        self._unlearnt_s = 0.0
        self._refresh()

    def compare(self, picture: Image) -> Comparison:
        self._current = current = _smoothed(picture)
        self._match_exposure(current)
        self._grey = _grey(current)
        self._difference = largest_channel(cv2.absdiff(current, self._empty))
        sample = np.sort(self._difference[_SAMPLE], axis=None)
        noise = float(sample[: len(sample) // 2].mean())
        floor = max(3.0, 4.6 * noise, 0.06 * self._level)
        in_proportion = cv2.convertScaleAbs(self._empty_grey, alpha=0.05, beta=floor)
        self._limit = cv2.max(in_proportion, self._unrest_limit)
        changed = cv2.medianBlur(cv2.compare(self._difference, self._limit, cv2.CMP_GT), 3)
        self._changed = changed = cv2.morphologyEx(changed, cv2.MORPH_CLOSE, _3X3)
        return Comparison(
            current, self._grey, self._empty, self._empty_grey, changed, self._level, floor
        )

    def learn(self, step_s: float, held: Iterable[Box]) -> None:
        """Takes in the picture last compared, except where vehicles are."""
        self._unlearnt_s += step_s
        if self._unlearnt_s < _LEARN_EVERY_S:
            return
        step_s, self._unlearnt_s = self._unlearnt_s, 0.0
        free = np.full_like(self._changed, 255)
        for box in held:
            free[box.grown(2 + 0.1 * box.size).pixels()] = 0
        busy: Image = cv2.dilate(self._changed, _5X5)
        half_limit = self._limit >> 1
        stirring = cv2.compare(cv2.absdiff(self._grey, self._grey_before), half_limit, cv2.CMP_GT)
        self._grey_before = self._grey
        foreign: Image = cv2.bitwise_and(busy, free)
        clear: Image = cv2.subtract(free, busy)
        self._still_s += step_s
        self._still_s *= cv2.subtract(foreign, cv2.dilate(stirring, _5X5)) > 0
        for mask, time_s in (
            (clear, _FOLLOW_S),
            (foreign, _FORGET_S),
            (as_mask(self._still_s > _ABSORB_S), _ABSORB_S / 5),
        ):
            if cv2.hasNonZero(mask):
                cv2.accumulateWeighted(self._current, self.picture, _rate(step_s, time_s), mask)
        unrest = cv2.min(self._difference, half_limit)
        cv2.accumulateWeighted(unrest, self._unrest, _rate(step_s, _RESTLESS_S), clear)
        self._refresh()

    def _refresh(self) -> None:
        self._empty = cv2.convertScaleAbs(self.picture)
        self._empty_grey = _grey(self._empty)
        self._level = cv2.mean(self._empty_grey)[0]
        self._unrest_limit = cv2.convertScaleAbs(self._unrest, alpha=3.3)

    def _match_exposure(self, current: Image) -> None:
        clear = self._changed[_SAMPLE] == 0
        if clear.mean() < 0.2:
            clear[:] = True
        was, now = self.picture[_SAMPLE][clear], current[_SAMPLE][clear].astype(np.float32)
        gain = np.sort(((now + 1) / (was + 1)).T)[:, len(now) // 2]
        if np.abs(gain - 1).max() * was.mean() < 1.5:
            return
        # Cameras shift the black level too. The darkest and brightest parts tell by how much.
        order = np.argsort(was.sum(axis=1))
        ends = order[: len(order) // 4 + 1], order[-len(order) // 4 :]
        low, high = (float(np.median(was[end])) for end in ends)
        offset = np.zeros(3)
        if high - low > 40:
            rise_low, rise_high = (float(np.median(now[end] - was[end])) for end in ends)
            gain = np.full(3, max(0.05, 1 + (rise_high - rise_low) / (high - low)))
            offset = np.median(now - was * gain, axis=0)
        matched = cv2.transform(self.picture, np.column_stack([np.diag(gain), offset]))
        self.picture = matched.clip(0, 1000)
        self._refresh()


def _exposed_as(first: Image, picture: Image) -> Image:
    gain = float(np.median((first[_SAMPLE] + 1.0) / (picture[_SAMPLE] + 1.0)))
    return cv2.convertScaleAbs(picture, alpha=gain)


def _smoothed(picture: Image) -> Image:
    return cv2.GaussianBlur(picture, (3, 3), 0)


def _grey(picture: Image) -> Image:
    return cv2.cvtColor(picture, cv2.COLOR_BGR2GRAY)


def largest_channel(picture: Image) -> Image:
    blue, green, red = cv2.split(picture)
    return cv2.max(cv2.max(blue, green), red)


def as_mask(condition: Image) -> Image:
    return condition.view(np.uint8) * np.uint8(255)


def _median(pictures: Sequence[Image]) -> Image:
    """By sorting whole pictures against each other, which is far quicker than pixel by pixel."""
    layers = list(pictures)
    for turn in range(len(layers)):
        for at in range(turn % 2, len(layers) - 1, 2):
            pair = layers[at], layers[at + 1]
            layers[at : at + 2] = cv2.min(*pair), cv2.max(*pair)
    return layers[len(layers) // 2]


def _rate(step_s: float, time_s: float) -> float:
    return 1 - math.exp(-step_s / time_s)
