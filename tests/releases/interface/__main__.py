"""Records this version's interface: python -m tests.releases.interface VERSION"""

import json
import sys
import tempfile
from pathlib import Path

from tests.releases.interface import PARTS
from tests.releases.interface.compare import RECORDS

_LEVELS = 4  # part, section, subject and name


def _lines(value, level=0):
    """JSON with a line for each name, so that two records can be compared by eye."""
    if level == _LEVELS or not value or not isinstance(value, dict):
        return json.dumps(value, ensure_ascii=False)
    entries = (
        f"{' ' * (level + 1)}{_lines(key)}: {_lines(value[key], level + 1)}"
        for key in sorted(value)
    )
    return "{\n" + ",\n".join(entries) + "\n" + " " * level + "}"


def main(version):
    path = RECORDS / f"{version}.json"
    if path.exists():
        sys.exit(f"{path}: a release's record never changes")
    record = {}
    for part, observe in PARTS.items():
        with tempfile.TemporaryDirectory() as folder:
            record[part] = observe(Path(folder))
    path.write_text(_lines(record) + "\n", encoding="utf-8")


if __name__ == "__main__":
    main(*sys.argv[1:])
