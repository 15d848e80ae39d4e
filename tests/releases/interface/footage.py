"""A short recording for the counter's commands."""

import cv2
import numpy as np

LINE = [20, 120, 300, 120]
ROAD = [[100, 60, 0, 0], [220, 60, 7, 0], [300, 220, 7, 20], [20, 220, 0, 20]]


def write_recording(path):
    """A box drives down across `LINE` after about 3 s, and the last 5 s are dark."""
    texture = np.random.default_rng(1).integers(90, 150, (30, 40, 1), np.uint8).repeat(3, axis=2)
    road = cv2.resize(texture, (320, 240), interpolation=cv2.INTER_NEAREST)
    video = cv2.VideoWriter(str(path), cv2.VideoWriter.fourcc(*"MJPG"), 10, (320, 240))
    for frame in range(110):
        image = road.copy() if frame < 60 else np.zeros_like(road)
        top = 10 * frame - 200
        cv2.rectangle(image, (135, top), (185, top + 50), (30, 30, 220), cv2.FILLED)
        video.write(image)
    video.release()
