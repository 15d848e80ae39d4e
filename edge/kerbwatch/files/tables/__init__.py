"""The one reader of users' tables. It says what it assumed, and refuses what is ambiguous."""

from kerbwatch.files.tables._cells import name_key
from kerbwatch.files.tables._publishers import split_sites
from kerbwatch.files.tables.options import NO_OPTIONS, TableOptions
from kerbwatch.files.tables.quantities import quantity_of, recognise, split_unit
from kerbwatch.files.tables.series import Series, TimeSeries, read_series
from kerbwatch.files.tables.table import Table, read_table
from kerbwatch.files.tables.times import Times, read_times

__all__ = [
    "NO_OPTIONS",
    "Series",
    "Table",
    "TableOptions",
    "TimeSeries",
    "Times",
    "name_key",
    "quantity_of",
    "read_series",
    "read_table",
    "read_times",
    "recognise",
    "split_sites",
    "split_unit",
]
