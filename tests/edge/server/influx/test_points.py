import re

from kerbwatch.server.influx.points import Pages
from tests.support.edge import START, message, record


def test_a_backlog_comes_whole_from_a_second_process_and_survives_its_death(stored, caplog):
    for first in range(1, 4501, 500):
        stored.send(message(*map(record, range(first, first + 500))), now=START + 10**6)
    pages, lines, children = Pages(stored.reader), {}, []
    while page := pages.after(max(lines, default=0)).lines:
        lines |= page
        children.append(pages._child)
        if len(lines) == 2000:
            pages._child.kill()
            pages._child.wait()
    assert [child is not None for child in children] == [True, True, False, False, False]
    assert "without a second process" in caplog.text
    numbers = re.findall(rb"seq=(\d+)", b"".join(lines.values()))
    assert list(map(int, numbers)) == list(range(1, 4501))
