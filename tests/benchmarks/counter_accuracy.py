"""Crossings missed and invented on every variant of the clips, and on every made scene."""

from collections import Counter

from kerbwatch.camera.detector import Detector
from tests.edge.camera.footage import CLIPS, VARIANTS, clip
from tests.edge.camera.scenes import SCENES
from tests.support.needs import shared_file


def tally(footage, detector):
    counts = Counter(crossings=len(footage.truth))
    for mode, model in (("model", detector), ("motion", None)):
        counts[mode, "missed"], counts[mode, "invented"] = map(
            len, footage.errors(footage.count(model))
        )
    return counts


def show(name, counts):
    cells = (f"{counts[m, 'missed']} + {counts[m, 'invented']}" for m in ("model", "motion"))
    print(f"| {name} | {counts['crossings']} | {' | '.join(cells)} |", flush=True)


def main():
    detector = Detector(shared_file("camera/yolox_nano.onnx"))
    clips = [clip(name) for name in CLIPS]
    print("| Footage | Crossings | Missed + invented, with the model | Without |")
    for name, change in VARIANTS.items():
        show(name, sum((tally(change(each), detector) for each in clips), Counter()))
    for name, make in SCENES.items():
        show(name, tally(make(), detector))


if __name__ == "__main__":
    main()
