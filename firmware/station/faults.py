"""Why a sample or the link failed. docs/reference/measurements.md explains the samples' causes."""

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


class LinkFault(OSError):
    """The way to the broker is barred. Its text is for people, and its `cause` for programs."""

    cause = ""


def link_fault(cause: str, text: str) -> LinkFault:
    fault = LinkFault(text)
    fault.cause = cause
    return fault


def cause_of(error: Exception) -> str:
    if isinstance(error, (BusFault, SensorFault)):
        return str(error.args[0])
    return NO_ANSWER if isinstance(error, OSError) else DRIVER_ERROR
