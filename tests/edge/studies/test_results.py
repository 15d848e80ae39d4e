"""What all the studies share: examples, CSV and pages."""

import csv
import shlex

import pytest

from kerbwatch.cli._examples import examples_of
from tests.support.processes import kerbwatch
from tests.support.studies import printed, refusal, study, write

pytestmark = pytest.mark.slow


COMMANDS = ("inventory", "pattern", "forecast", "drive", "stationary", "factors fit")
EXAMPLES = [(words, name) for words in COMMANDS for name in examples_of(words)]


@pytest.mark.parametrize(("words", "name"), EXAMPLES)
def test_a_copied_example_runs_and_saves_its_tables_and_page(tmp_path, page, words, name):
    line = printed(*words.split(), "--example", name, "--copy-to", tmp_path / "my study")
    text = printed(*shlex.split(line)[1:], "--csv", tmp_path / "out", "--html", tmp_path / "p.html")
    for path in [*(tmp_path / "out").iterdir()] or pytest.fail("no table was written"):
        with path.open(encoding="utf-8") as file:
            headings, *rows = csv.reader(file)
        assert rows and {len(row) for row in rows} == {len(headings)}
    page.goto((tmp_path / "p.html").as_uri())
    page.wait_for_selector("figure .trace", state="attached")
    assert page.inner_text("h1") == text.splitlines()[0]


def test_a_users_text_stays_text_on_the_page(tmp_path):
    census = write(tmp_path / "c.csv", "link,bus", "<img src=x>,5", "b,6")
    study("inventory", census, "--html", tmp_path / "p.html")
    assert "<img src=x>" not in (tmp_path / "p.html").read_text(encoding="utf-8")


def test_nothing_of_the_users_is_overwritten(tmp_path):
    edited = write(tmp_path / "tehran-fuel.csv", "name,sector,fuel,amount,unit", "a,power,gas,1,GJ")
    assert "overwrite" in refusal("stationary", edited, "--csv", edited)
    assert "differs" in refusal("stationary", "--example", "--copy-to", tmp_path)
    assert study("stationary", edited)["sources"][0]["name"] == "a"


def test_an_unknown_example_gets_a_hint_and_no_traceback():
    done = kerbwatch("inventory", "--example", "hebrn", check=False)
    assert done.returncode and "did you mean 'hebron'" in done.stderr and not done.stdout
