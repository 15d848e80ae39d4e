"""The one kind of error that is shown to users without a traceback."""


class KerbwatchError(Exception):
    """A problem the user can mend. The message names the file, the place and the cause."""
