import re

import pytest

from kerbwatch.core.errors import KerbwatchError
from kerbwatch.files.config_file import load_config
from tests.support.needs import ROOT
from tests.support.processes import kerbwatch


def test_every_example_in_the_manual_loads(tmp_path):
    examples = re.findall(
        r"```toml\n(.*?)```", (ROOT / "docs/reference/edge-settings.md").read_text(), re.S
    )
    assert examples
    for example in examples:
        (tmp_path / "k.toml").write_text(example)
        assert load_config(tmp_path / "k.toml").data_dir == str(tmp_path / "data")


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("[web]\nprot = 1", "port"),
        ("version = 2", "version"),
        ("[stations.a]\nroad_length_km = -1", "stations.a.road_length_km"),
        ("[stations.a]\ntimezone = 'Mars/Olympus'", "unknown timezone"),
        ("[stations.a]\nlatitude = 3", "both latitude and longitude"),
        ("[stations.a]\nclass_lengths_m = { van = 9 }", "must rise"),
        ("[stations.'a/b']", "a name has"),
        ("[influx]\nurl = 'localhost:8086'", "url must look like"),
        ("[mqtt]\n[broker]", "embedded broker"),
    ],
)
def test_a_mistake_is_named_with_its_file(tmp_path, text, complaint):
    (tmp_path / "k.toml").write_text(text)
    with pytest.raises(KerbwatchError, match=r"k\.toml") as caught:
        load_config(tmp_path / "k.toml")
    assert complaint in str(caught.value)


@pytest.mark.slow
def test_serve_names_the_station_whose_factor_set_is_unknown(tmp_path):
    (tmp_path / "k.toml").write_text("[stations.a]\nfactors = 'tehran'")
    done = kerbwatch("serve", "--config", tmp_path / "k.toml", check=False)
    assert done.returncode == 1
    assert all(word in done.stderr for word in ("k.toml", "stations.a", "tehran-1997"))
