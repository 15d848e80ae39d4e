"""Numbers as people write them: decimal marks, thousands marks and codes for no value."""

import math
import re
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from kerbwatch.files.tables._cells import StoredNumber, is_number

_EITHER_WAY = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")  # 1,234: about one, or over a thousand
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:\{group}\d{{3}})+(?:\{mark}\d*)?")
    for mark, group in (".,", ",.")
}
_NO_VALUE_CODES = (-99999, -9999.9, -9999, -9900, -999.99, -999.9, -999, -200, -99.9, -99)
_NO_VALUE_CODES_HIGH = (999999, 99999, 9999.9, 9999, 999.9)


def reads_either_way(cell: str) -> bool:
    return _EITHER_WAY.fullmatch(cell) is not None and not isinstance(cell, StoredNumber)


def proven_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks that some cell leaves no doubt about."""
    marks = set()
    for cell in cells:
        last = max(cell.rfind("."), cell.rfind(","))
        if last < 0 or isinstance(cell, StoredNumber):
            continue
        if is_number(cell) and not reads_either_way(cell):
            mark = cell[last]
            marks.add(mark if cell.count(mark) == 1 else ".,".replace(mark, ""))
    return marks


def parse_number(cell: str, decimal_mark: str) -> float | None:
    """None if the cell is not a finite number written with that mark."""
    if not is_number(cell):
        return None
    if not isinstance(cell, StoredNumber):
        cell = re.sub(r"['’\s]", "", cell).replace("−", "-").replace("٫", decimal_mark)
        group = "," if decimal_mark == "." else "."
        if group in cell and not _GROUPED[decimal_mark].fullmatch(cell):
            return None
        cell = cell.replace(group, "").replace(",", ".")
    try:
        number = float(cell)
    except ValueError:
        return None
    return number if math.isfinite(number) else None


def no_value_codes(values: NDArray[np.float64]) -> list[float]:
    """The customary codes among `values` that lie far from every other value."""
    is_code = np.isin(values, _NO_VALUE_CODES + _NO_VALUE_CODES_HIGH)
    others = values[~is_code & ~np.isnan(values)]
    lowest, highest = others.min(initial=0), others.max(initial=0)
    found = np.unique(values[is_code]).tolist()
    return [code for code in found if code < 2 * lowest or code > 2 * highest]
