import numpy as np
import pytest

from kerbwatch.files.tables import read_table
from kerbwatch.studies.mixing_height import mixed_layer, read_mixed_layers
from tests.support.studies import write


def test_the_mixed_layer_ends_where_the_adiabat_meets_the_sounding():
    heights, winds = np.array([100.0, 600, 2100]), np.array([2.0, np.nan, 10])
    layer = mixed_layer(heights, np.full(3, 5.0), winds, 14.8, None)  # 9.8 K warmer: 1 km
    found = (layer.mixing_height_m, layer.wind_ms, layer.ventilation_m2_s)
    assert found == pytest.approx((1000, 4, 4000))
    assert not layer.above_sounding
    assert mixed_layer(heights, np.full(3, 5.0), winds, 40, None).above_sounding
    assert mixed_layer(heights, np.full(3, 5.0), winds, 3, None).mixing_height_m == 0


def test_each_day_takes_its_first_sounding_and_its_own_maximum(tmp_path):
    rows = (
        "time,HGHT,TEMP,SKNT,tmax\n2026-01-13 03:00,1200,5,10,9.9\n2026-01-13 03:00,3200,5,10,\n"
        "2026-01-13 15:00,1300,9,1,\n2026-01-14 03:00,3200,0,10,9.8\n2026-01-14 03:00,1200,0,10,\n"
    )
    first, second = read_mixed_layers(read_table(write(tmp_path / "soundings.csv", rows)), None)
    assert (first.date, first.mixing_height_m) == ("2026-01-13", pytest.approx(500))
    assert second.ventilation_m2_s == pytest.approx(1000 * 10 * 1852 / 3600)
