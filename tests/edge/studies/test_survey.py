import json

import numpy as np
import pytest

from kerbwatch.files.tables import read_table
from kerbwatch.studies.survey import read_survey, survey_field
from tests.support.processes import kerbwatch

pytestmark = pytest.mark.slow


def test_a_survey_follows_its_readings_and_draws_nothing_far_from_them(tmp_path):
    places = [(x, y) for x in (0, 10, 20, 200, 210) for y in (0, 10)]
    path = tmp_path / "walk.csv"
    path.write_text("x,y,CO (ppm)\n" + "".join(f"{x},{y},{1 + x / 10 + y}\n" for x, y in places))
    mesh, field, reach_m = survey_field(read_survey(read_table(path), "co"), None)
    x, y, _ = mesh.points().T
    inside = (x > 0) & (x < 20) & (y > 0) & (y < 10)
    assert reach_m == 10
    assert field[inside] == pytest.approx(1 + x[inside] / 10 + y[inside])
    assert np.isnan(field[(x > 30) & (x < 190)]).all()


def test_a_walk_along_one_street_is_mapped_and_its_decibels_averaged_by_energy(tmp_path):
    path, geojson = tmp_path / "walk.csv", tmp_path / "walk.geojson"
    path.write_text(
        "lat,lon,noise_dba\n31.53,35.1,60\n31.53,35.1,70\n31.5301,35.1,65\n31.5302,35.1,75\n0,0,50\n"
    )
    done = kerbwatch("survey-map", path, "noise", "--json", "--geojson", geojson)
    means = [point["value"] for point in json.loads(done.stdout)["points"]]
    assert means == pytest.approx([67.4, 65, 75], abs=0.01)
    kinds = [each["properties"]["kind"] for each in json.loads(geojson.read_text())["features"]]
    assert kinds.count("reading") == 3
    assert "contour" in kinds
