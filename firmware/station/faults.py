"""Why a sample failed. docs/reference/measurements.md says what to check for each cause."""

NO_ANSWER = "no_answer"
BAD_CRC = "bad_crc"
GARBLED = "garbled"
REFUSED = "refused"
NOT_READY = "not_ready"
SDA_STUCK = "sda_stuck"
SCL_STUCK = "scl_stuck"
WRONG_PART = "wrong_part"
NO_SIGNAL = "no_signal"
IMPOSSIBLE_VALUE = "impossible_value"
FAN_STOPPED = "fan_stopped"
LASER_FAILED = "laser_failed"
DRIVER_ERROR = "driver_error"


class BusFault(OSError):
    """No valid answer came. Its argument is the cause."""


class SensorFault(Exception):
    """The part answered, and is faulty or gave something impossible. Its argument is the cause."""


def cause_of(error: Exception) -> str:
    if isinstance(error, (BusFault, SensorFault)):
        return str(error.args[0])
    return NO_ANSWER if isinstance(error, OSError) else DRIVER_ERROR
