import math

import numpy as np
import pytest

from kerbwatch.core.errors import KerbwatchError
from kerbwatch.files.tables import read_series, recognise

MIDNIGHT = 1710288000  # 2024-03-13, UTC

# Publishers' layouts, with made-up values: 10 and 20 µg/m³ in the first two hours of a UTC day.
LAYOUTS = {
    "uk-air": """Data supplied by UK-AIR on 1/5/2024
All Data GMT hour ending
Status: R =Ratified P=Provisional,P*=As supplied
,,Some Road,,,,,
Date,time,"Carbon monoxide",status,unit,"PM<sub>10</sub> particulate matter (Hourly measured)",status,unit

13-03-2024,01:00,0.2,R,mgm-3,10,R,ugm-3 (Ref.eq)
13-03-2024,02:00,,,,20,R,ugm-3 (Ref.eq)
""",  # noqa: E501
    "london": """Site,Species,ReadingDateTime,Value,Units,Provisional or Ratified
X,PM10,13/03/2024 00:00,10,ug m-3 reference equiv by VCM,R
X,PM10,13/03/2024 01:00,20,ug m-3 reference equiv by VCM,R
X,CO,13/03/2024 00:00,0.2,mg m-3,R
""",
    "eea": """AirPollutant,AveragingTime,Concentration,UnitOfMeasurement,DatetimeBegin,DatetimeEnd,Validity
PM10,hour,20.000,µg/m3,2024-03-13 02:00:00 +01:00,2024-03-13 03:00:00 +01:00,1
PM10,hour,10.000,µg/m3,2024-03-13 01:00:00 +01:00,2024-03-13 02:00:00 +01:00,1
PM10,hour,77.000,µg/m3,2024-03-13 01:00:00 +01:00,2024-03-13 02:00:00 +01:00,-1
""",  # noqa: E501
    "epa": """Parameter Name,Date Local,Time Local,Date GMT,Time GMT,Sample Measurement,Units of Measure,Date of Last Change
PM10 Total 0-10um STP,2024-03-12,18:00,2024-03-13,00:00,10,Micrograms/cubic meter (25 C),2024-06-01
PM10 Total 0-10um STP,2024-03-12,19:00,2024-03-13,01:00,20,Micrograms/cubic meter (25 C),2024-06-01
""",  # noqa: E501
    "airnow": """Site,Parameter,Date (LT),Year,Month,Day,Hour,NowCast Conc.,AQI,Raw Conc.,Conc. Unit,QC Name
X,PM10 - Principal,2024-03-13 12:00 AM,2024,3,13,0,12.1,11,10,UG/M3,Valid
X,PM10 - Principal,2024-03-13 01:00 AM,2024,3,13,1,16.3,15,20,UG/M3,Valid
""",  # noqa: E501
    "german": """Schadstoff;Datum;Uhrzeit;Messwert;Einheit
Feinstaub (PM₁₀);'13.03.2024';'00:00';10,0;µg/m³
Feinstaub (PM₁₀);'13.03.2024';'01:00';0,02;mg/m³
Quelle: ein Amt
""",
    "logger": """TOA5,site,CR1000,123,OS,program,456,Hourly
TIMESTAMP,RECORD,PM10_Avg,Batt
TS,RN,ug/m3,Volts
,,Avg,Smp
2024-03-13 00:00:00,0,10,12.5
2024-03-13 01:00:00,1,20,12.5
""",
    "hours across": f"""date,pollutant,unit,{",".join(f"H{hour:02}" for hour in range(1, 25))}
2024-03-13,PM10,ug/m3,10,20{",-999" * 22}
""",
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_publishers_layouts(table_of, layout):
    readings = read_series(table_of(LAYOUTS[layout]))
    assert readings.start[:2].tolist() == [MIDNIGHT, MIDNIGHT + 3600]
    values = readings.values_in("pm10", "ugm3")
    assert values[:2] == pytest.approx([10, 20])
    assert all(map(math.isnan, values[2:]))


@pytest.mark.parametrize(
    ("header", "expected"),
    [
        ("NO₂ [µg/m³]", ("no2", "ugm3")),
        ("Ref. O3(ppb)", ("o3", "ppb")),
        ("Nitrogen oxides as nitrogen dioxide", ("nox", None)),
        ("Daily Mean PM2.5 Concentration", ("pm25", None)),
        ("PM1.0", ("pm1", None)),
        ("pm2_5 in ug m-3", ("pm25", "ugm3")),
        ("Noise (dB(A))", ("laeq", "db")),
        ("wind_deg", ("wind_direction", "deg")),
        ("wind_ms", ("wind_speed", "ms")),
        *(
            (other, None)
            for other in ("No", "PT08.S1(CO)", "no2_we_mv", "NO2 (mV)", "NO2 (%)", "PM2.5 (AQI)")
        ),
    ],
)
def test_recognises_readings_and_nothing_else(header, expected):
    assert recognise(header) == expected


def test_a_unit_is_stated_given_or_asked_for(table_of):
    content = "time,no2\n2024-03-13,100\n"
    with pytest.raises(KerbwatchError, match="--unit no2="):
        read_series(table_of(content)).values_in("no2", "ugm3")
    table = table_of(content, units={"NO2": "ppb"})
    assert read_series(table).values_in("no2", "ugm3") == pytest.approx([191.25], rel=1e-4)
    assert "converted no2 from ppb to µg/m³ at 20 °C and 1013.25 hPa" in table.notes


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("time,no2\n2024-03-13,1\n2024-03-13,2\n", "line 3.*same time on line 2"),
        ("time,site,no2\n2024-03-13,A,1\n2024-03-14,B,2\n", "2 sites.*--where 'site=A'"),
        ("time,NO2 ppb,NO2 ug/m3\n2024-03-13,1,2\n", "both hold no2.*--column no2="),
        ("time,no2,unit\n2024-03-13,1,ppb\n2024-03-14,1,cups\n", "line 3.*'cups' is not a unit"),
        ("time,sensor7\n2024-03-13,1\n", "no known pollutant.*--column"),
    ],
)
def test_refuses_to_merge_or_guess(table_of, content, message):
    with pytest.raises(KerbwatchError, match=message):
        read_series(table_of(content))


def test_a_column_can_be_chosen(table_of):
    table = table_of("time,NO2 ppb,NO2 ug/m3\n2024-03-13,1,2\n", columns={"no2": "3"})
    series = read_series(table).series["no2"]
    assert (series.values.tolist(), series.unit) == ([2], "ugm3")


def test_repeats_average_by_energy_and_by_vector(table_of):
    table = table_of("time,co,laeq_db,wind_deg\n2024-03-13,1,60,350\n2024-03-13,2,70,30\n")
    means = {n: s.values[0] for n, s in read_series(table, average_repeats=True).series.items()}
    assert means == pytest.approx({"co": 1.5, "laeq": 67.40, "wind_direction": 10}, abs=0.01)


def repeated(table_of, header, *rows):
    table = table_of("\n".join([f"time,{header}", *(f"2024-03-13,{row}" for row in rows)]))
    return {n: s.values[0] for n, s in read_series(table, average_repeats=True).series.items()}


def test_a_repeated_lafmax_is_the_highest(table_of):
    assert repeated(table_of, "LAFmax (dB)", 60, 90) == {"lafmax": 90}


def test_opposite_winds_give_no_direction(table_of):
    assert np.isnan(repeated(table_of, "wind_deg", 0, 180)["wind_direction"])


def test_a_repeated_direction_is_weighted_by_its_speed(table_of):
    means = repeated(table_of, "wind_deg,wind_ms", "270,1", f"0,{3**0.5}")
    assert means["wind_direction"] == pytest.approx(330)
