"""The four real clips. tests/benchmarks/counter_accuracy.py runs every variant in full."""

from collections import Counter
from dataclasses import replace

import pytest

from tests.edge.camera.footage import CLIPS, VARIANTS, clip

pytestmark = pytest.mark.slow


def busy_part(name):
    """The street's long empty stretches cost more time than all the rest."""
    footage = clip(name)
    if name != "street_ozlu":
        return footage
    return replace(footage, length=264, truth=[each for each in footage.truth if each[0] < 11])


@pytest.mark.parametrize("name", CLIPS)
def test_as_filmed_every_vehicle_is_counted_and_labelled(name, detector):
    footage = clip(name)
    passes = footage.count(detector)
    assert footage.errors(passes) == ([], [])
    assert [each.time_s for each in passes] == sorted(each.time_s for each in passes)
    wrong = Counter(each.label for each in passes) - Counter(label for *_, label in footage.truth)
    assert wrong.total() <= (name == "overhead_intel")  # from above, the model sees one as a bus


def test_motion_alone_counts_and_gives_no_label():
    for footage in map(busy_part, CLIPS):
        passes = footage.count()
        assert footage.errors(passes) == ([], [])
        assert {each.label for each in passes} == {"unknown"}


@pytest.mark.parametrize(
    "variant", ["mirrored", "backwards", "half size", "10 frames/s", "dark and noisy"]
)
def test_a_variant_has_at_most_one_error(variant, detector):
    variants = (VARIANTS[variant](busy_part(name)) for name in CLIPS)
    errors = [each.errors(each.count(detector)) for each in variants]
    assert sum(len(missed) + len(invented) for missed, invented in errors) <= 1, errors


@pytest.mark.parametrize(("name", "model"), [("overhead_intel", False), ("junction_otc", True)])
def test_stopping_on_the_line_counts_once(name, model, detector):
    footage = VARIANTS["stop and go"](clip(name))
    assert footage.errors(footage.count(detector if model else None)) == ([], [])
