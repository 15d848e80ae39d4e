import json

import pytest

from kerbwatch.core.errors import KerbwatchError
from kerbwatch.server.store.forwarding import unsettled_corrections
from kerbwatch.server.store.reader import ALL_TIME, Period
from kerbwatch.server.store.rollups import Rollups, RollupWorker
from tests.support.calibrations import cell_record, new_job, register, reprocess, withdraw
from tests.support.edge import START, StoredEdge, message, write_config
from tests.support.processes import kerbwatch


@pytest.fixture
def filled(stored, mocker):
    mocker.patch("kerbwatch.server.store.reader._PAGE_ROWS", 10)
    cars = [[1, 0, "car", 31.0, 5.0]]
    stored.send(message(*(cell_record(seq, vehicles=cars) for seq in range(1, 61))))
    return stored


def hourly_no2(edge):
    RollupWorker(edge.config, edge.reader).catch_up()
    [hour] = Rollups(edge.reader, "a", "UTC").hours(Period(START, START + 3600))
    return hour.mean("no2_ppb")


def test_apply_and_withdraw_restore_every_value_and_roll_up(filled):
    before = filled.intervals()
    assert hourly_no2(filled) == 90 + 30.5
    register(filled)
    assert reprocess(filled) == 60
    assert hourly_no2(filled) == 18 + 30.5 / 2
    assert [each.record for each in filled.intervals()] == [each.record for each in before]
    withdraw(filled)
    assert reprocess(filled) == 60
    assert (filled.intervals(), hourly_no2(filled)) == (before, 90 + 30.5)


def test_only_the_period_changes(filled):
    register(filled)
    assert reprocess(filled, period=Period(START + 60, START + 180)) == 2
    assert [each.values["no2_ppb"] for each in filled.intervals()[:4]] == [91, 19, 19.5, 94]


def test_an_interrupted_job_resumes_while_ingest_goes_on(filled):
    register(filled)
    batches = new_job(filled).run()
    assert [next(batches), next(batches)] == [10, 10]
    filled.send(message(cell_record(61)))
    assert not unsettled_corrections(filled.db, "store")
    job = new_job(filled)
    assert job.remaining() == sum(job.run()) == 42
    assert [each.values["no2_ppb"] for each in filled.intervals()] == [
        18 + seq / 2 for seq in range(1, 62)
    ]
    [correction] = unsettled_corrections(filled.db, "store")
    assert (correction.start, correction.until) == (START, START + 59 * 60 + 1)
    assert new_job(filled).resumed_at is None


def test_a_job_starts_over_if_the_calibrations_have_changed(filled):
    before = filled.intervals()
    register(filled)
    outdated = new_job(filled).run()
    next(outdated)
    withdraw(filled)
    assert reprocess(filled, period=ALL_TIME) == 10
    with pytest.raises(KerbwatchError, match="taken over"):
        next(outdated)
    assert filled.intervals() == before


def test_new_class_rules_and_factors_reach_dated_and_undated_records(tmp_path):
    edge = StoredEdge(tmp_path)
    cars = [[1, 0, "car", 31.0, 5.0]]
    edge.send(message(cell_record(1, vehicles=cars), cell_record(2, vehicles=cars, start=None)))
    site = {"factors": "npi-hebron", "class_lengths_m": {"van": 4.5}}
    done = kerbwatch(
        "reprocess", "--config", write_config(tmp_path, stations={"a": site}), "--json"
    )
    assert json.loads(done.stdout) == {"stations": {"a": {"records": 2, "changed": 2}}}
    for interval in (*edge.intervals(), *edge.reader.undated("a")):
        assert (list(interval.grams), interval.provenance.factors[:10]) == (["van"], "npi-hebron")


@pytest.mark.slow
def test_several_processes_give_what_one_gives(filled, mocker):
    mocker.patch("kerbwatch.server.reprocess.WORTH_PROCESSES_RECORDS", 0)
    mocker.patch("os.cpu_count", return_value=2)
    register(filled)
    assert reprocess(filled) == 60
    mocker.patch("os.cpu_count", return_value=1)
    assert reprocess(filled) == 0
