import math
import random

import pytest

from kerbwatch.models.calibration import zero_span as rules
from kerbwatch.models.calibration.zero_span import ImplausibleError, Line, Point, Sensor, Trace

NO2 = Sensor("no2_ppb", "cell", "1", Line(), 40)
CO, VOC = Sensor("co_ppb", "cell", "2", Line(), 500), Sensor("voc_ppb", "pid", "3", Line(), 150)
MICROPHONE = Sensor("laeq_db", "microphone", "4", Line(), 65)


def settle(level_at, seed, every_s=1):
    dice, trace = random.Random(seed), Trace(0, 120, 1, relative=True)
    for second in range(every_s, 1800, every_s):
        trace.add(second, level_at(second) + dice.gauss(0, 7.5))
        if second % 10 == 0 and (plateau := trace.plateau()):
            return plateau.level
    return None


@pytest.mark.parametrize(("t90_s", "every_s"), [(15, 1), (80, 1), (240, 1), (80, 5)])
def test_a_plateau_is_near_where_the_signal_is_going(t90_s, every_s):
    for seed in range(10):
        level = settle(lambda s: 400 * (1 - 10 ** (-s / t90_s)), seed, every_s)
        assert level == pytest.approx(400, rel=0.01)


@pytest.mark.parametrize("level_at", [lambda s: s / 10, lambda s: 60 * math.sin(s / 100)])
def test_a_moving_signal_is_no_plateau(level_at):
    assert [settle(level_at, seed) for seed in range(5)] == [None] * 5


def cause(judge, *arguments):
    with pytest.raises(ImplausibleError) as refusal:
        judge(*arguments)
    return refusal.value.cause


@pytest.mark.parametrize(
    ("level", "co", "voc", "expected"),
    [
        (55, 1900, 300, "no_gas_flow"),  # the street, and busier than before
        (0, 5000, 0, "wrong_cylinder"),
        (4000, 0, 0, "wrong_cylinder"),
        (120, 0, 0, "worn_cell"),
    ],
)
def test_the_other_sensors_tell_why_a_span_failed(level, co, voc, expected):
    zero = Point(0, 0, {"co_ppb": 0, "voc_ppb": 0})
    span = Point(400, level, {"co_ppb": co, "voc_ppb": voc})
    assert cause(rules.judge_span, NO2, zero, span, [CO, VOC]) == expected


def test_with_no_witness_it_does_not_guess():
    assert cause(rules.judge_span, NO2, Point(0, 40), Point(400, 41), []) == "no_response"


def test_other_implausible_results():
    assert cause(rules.judge_zero, NO2, Point(0, 400)) == "wrong_cylinder"
    spans = [Point(200, 150), Point(800, 800)]
    assert cause(rules.judge_line, NO2, rules.line_through(Point(0, 0), spans), spans)
    assert cause(rules.judge_check, NO2, Line(), Point(400, 400), Point(400, 380)) == "unstable"
    assert cause(rules.judge_tone, MICROPHONE, Point(94, 114)) == "calibrator"
    assert cause(rules.judge_tone, MICROPHONE, Point(94, 89)) == "microphone"
