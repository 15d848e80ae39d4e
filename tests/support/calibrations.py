"""A station with an NO2 cell, and hand-made calibrations for it."""

from kerbwatch.models.calibration.entry import Basis, Calibration, Model, Withdrawal
from kerbwatch.models.intervals.processor import Processors
from kerbwatch.server.reprocess import Job
from kerbwatch.server.store.calibrations import add_calibration, withdraw_calibration
from kerbwatch.server.store.reader import ALL_TIME
from tests.support.edge import START, record

# Half a ppb for each mV between the electrodes, less a tenth for each degree.
MODEL = Model(
    inputs=("no2_we_mv", "no2_ae_mv", "temperature_c"),
    intercept=0.0,
    slopes=(0.5, -0.5, -0.1),
    input_ranges=((200, 400), (200, 240), (10, 30)),
    value_range=(0, 100),
)


def cell_record(seq, **fields):
    """The station makes it 90 + seq ppb, and `MODEL` 18 + seq / 2."""
    usual = {
        "values": {"no2_ppb": 90.0 + seq, "temperature_c": 20.0},
        "raw": {"no2_we_mv": 260.0 + seq, "no2_ae_mv": 220.0},
        "serials": {"no2_ppb": "S1"},
    }
    return record(seq, **usual | fields)


def register(edge, calibration_id="c1", **fields):
    usual = {
        "station": "a",
        "channel": "no2_ppb",
        "serial": "S1",
        "method": "test",
        "by": "technician",
        "made": START,
        "applies_from": START,
        "due": START + 180 * 86_400,
        "model": MODEL,
        "basis": (Basis("no2_ppb", "S1", ""),),
    }
    return add_calibration(edge.db, Calibration(id=calibration_id, **usual | fields))


def withdraw(edge, calibration_id="c1"):
    return withdraw_calibration(edge.db, calibration_id, Withdrawal(START, "technician"))


def new_job(edge, station="a", period=ALL_TIME):
    return Job(edge.db, station, period, Processors(edge.config.stations)[station])


def reprocess(edge, station="a", period=ALL_TIME):
    """Returns how many records changed."""
    job = new_job(edge, station, period)
    list(job.run())
    return job.changed
