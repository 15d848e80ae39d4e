"""Two days of made-up readings in each publisher's layout: 10 for 24 hours, then 30 for 24."""

from datetime import datetime, timedelta

import pytest

from kerbwatch.core.errors import KerbwatchError
from kerbwatch.files.tables import TableOptions, read_table
from kerbwatch.models.standards.assessment import Scope, assess
from kerbwatch.models.standards.limits import load_standard
from kerbwatch.server.reports.readings import file_readings

HOUR = timedelta(hours=1)
HOURS = [(datetime(2024, 1, 13) + n * HOUR, 10 if n < 24 else 30) for n in range(48)]
NO2_UGM3_PER_PPB = 1.9125

# A header, a row from its local start and value, the factor to µg/m³, and the start in UTC.
LAYOUTS = {
    "uk-air": (
        "Data supplied by UK-AIR on 1/5/2024\nAll Data GMT hour ending \n"
        "Status: R =Ratified P=Provisional,P*=As supplied\n,,Some Road,,,,,,,,\n"
        'Date,time,"PM<sub>10</sub> particulate matter (Hourly measured)",status,unit,'
        '"Non-volatile PM<sub>10</sub> (Hourly measured)",status,unit,'
        '"Nitrogen dioxide",status,unit,"Nitrogen oxides as nitrogen dioxide",status,unit,'
        '"Carbon monoxide",status,unit,'
        '"Daily measured PM<sub>10</sub> (uncorrected)",status,unit\n ',
        lambda t, v: (
            f"{t:%d-%m-%Y},{t.hour + 1:02}:00,5.1,R,ugm-3 (Ref.eq),4,R,ugm-3 (TEOM FDMS),"
            f"{v},R,ugm-3,55.123,R,ugm-3,0.2,P*,mgm-3,,,"
        ),
        1,
        "2024-01-13T00",
    ),
    "london-air": (
        "Site,Species,ReadingDateTime,Value,Units,Provisional or Ratified",
        lambda t, v: "\n".join(
            f"MY1,NO2,{t:%d/%m/%Y %H}:{minute:02},{v},ug m-3,R\n"
            f"MY1,NOX,{t:%d/%m/%Y %H}:{minute:02},70.1,ug m-3 as NO2,R\n"
            f"MY1,PM2.5,{t:%d/%m/%Y %H}:{minute:02},4.9,ug m-3 reference equiv by VCM,R\n"
            f"MY1,O3,{t:%d/%m/%Y %H}:{minute:02},,ug m-3,P"
            for minute in (0, 15, 30, 45)
        ),
        1,
        "2024-01-13T00",
    ),
    "eea-before-2024": (
        "Countrycode,Namespace,AirQualityNetwork,AirQualityStation,AirQualityStationEoICode,"
        "SamplingPoint,SamplingProcess,Sample,AirPollutant,AirPollutantCode,AveragingTime,"
        "Concentration,UnitOfMeasurement,DatetimeBegin,DatetimeEnd,Validity,Verification",
        lambda t, v: (
            "AT,AT.0008.20.AQ,NET.09,STA.09.A,AT90AKC,SPO.09.8,SPP.1,SAM.1,NO2,"
            f"http://dd.eionet.europa.eu/vocabulary/aq/pollutant/8,hour,{v}.0000000000,µg/m3,"
            f"{t} +01:00,{t + HOUR} +01:00,1,1"
        ),
        1,
        "2024-01-12T23",
    ),
    "eea": (
        "Samplingpoint,Pollutant,Start,End,Value,Unit,AggType,Validity,Verification,ResultTime,"
        "DataCapture,FkObservationLog",
        lambda t, v: (
            f"NL/SPO-1_8,8,{t},{t + HOUR},{v}.000000000000000000,ug.m-3,hour,1,1,"
            "2024-06-01 10:00:00,,a1b2\n"
            f"NL/SPO-1_5,5,{t},{t + HOUR},-999.000000000000000000,ug.m-3,hour,-1,1,"
            "2024-06-01 10:00:00,,a1b2"
        ),
        1,
        "2024-01-13T00",
    ),
    "aqs-hourly": (
        '"State Code","County Code","Site Num","Parameter Code","POC","Latitude","Longitude",'
        '"Datum","Parameter Name","Date Local","Time Local","Date GMT","Time GMT",'
        '"Sample Measurement","Units of Measure","MDL","Uncertainty","Qualifier","Method Type",'
        '"Date of Last Change"',
        lambda t, v: "\n".join(
            f'"48","201","1039",42602,{poc},29.67,-95.12,"WGS84","{name}",{t:"%Y-%m-%d","%H:%M"},'
            f'{t + 6 * HOUR:"%Y-%m-%d","%H:%M"},{v},"{unit}",0.1,"","","FRM","2024-06-01"'
            for poc, name, unit in (
                (1, "Nitrogen dioxide (NO2)", "Parts per billion"),
                (3, "PM2.5 - Local Conditions", "Micrograms/cubic meter (LC)"),
                (2, "PM10 Total 0-10um STP", "Micrograms/cubic meter (25 C)"),
                (1, "Wind Speed - Resultant", "Knots"),
                (1, "Outdoor Temperature", "Degrees Fahrenheit"),
            )
        ),
        NO2_UGM3_PER_PPB,
        "2024-01-13T06",
    ),
    "openaq-archive": (
        '"location_id","sensors_id","location","datetime","lat","lon","parameter","units","value"',
        lambda t, v: (
            f'1,11,"Road","{t + HOUR:%Y-%m-%dT%H:%M:%S}+05:30",28,77,"no2","ppm","{v / 1e3}"\n'
            f'1,12,"Road","{t + HOUR:%Y-%m-%dT%H:%M:%S}+05:30",28,77,"um003","p/cm³",9'
        ),
        NO2_UGM3_PER_PPB,
        "2024-01-12T18:30",
    ),
    "openaq-before-2023": (
        "locationId,location,city,country,utc,local,parameter,value,unit,latitude,longitude",
        lambda t, v: (
            f"7,Road,Town,MN,{t - 7 * HOUR:%Y-%m-%dT%H:%M:%S}+00:00,"
            f"{t + HOUR:%Y-%m-%dT%H:%M:%S}+08:00,no2,{v},µg/m³,47.9,106.9"
        ),
        1,
        "2024-01-12T16",
    ),
    "airnow-embassy": (
        "Site,Parameter,Date (LT),Year,Month,Day,Hour,NowCast Conc.,AQI,AQI Category,Raw Conc.,"
        "Conc. Unit,Duration,QC Name",
        lambda t, v: (
            f"Town,NO2 - Principal,{t:%Y-%m-%d %I:%M %p},{t:%Y,%m,%d,%H},-999,-999,N/A,{v},UG/M3,"
            "1 Hr,Valid"
        ),
        1,
        "2024-01-13T00",
    ),
    "airnow-api": (
        None,
        lambda t, v: f'"29.67","-95.12","{t:%Y-%m-%dT%H:%M}","NO2","{v}.0","PPB","9","1"',
        NO2_UGM3_PER_PPB,
        "2024-01-13T00",
    ),
    "india-cpcb": (
        "CENTRAL POLLUTION CONTROL BOARD\nStation,Some Road\nAvgPeriod,1 Hours\n\n"
        "From Date,To Date,PM2.5 (ug/m3),NO2 (ug/m3),NOx (ppb),CO (mg/m3),Ozone (ug/m3),"
        "Temp (degree C),AT (degree C),WS (m/s),WD (deg)",
        lambda t, v: f"{t:%d-%m-%Y %H:%M},{t + HOUR:%d-%m-%Y %H:%M},80.5,{v},31,1.1,None,9,9,1,20",
        1,
        "2024-01-13T00",
    ),
    "france-geodair": (
        "Date de début;Date de fin;Organisme;code site;nom site;Polluant;valeur;valeur brute;"
        "unité de mesure;taux de saisie;code qualité;validité",
        lambda t, v: (
            f"{t:%Y/%m/%d %H:%M:%S};{t + HOUR:%Y/%m/%d %H:%M:%S};ATMO;FR01;Rue;NO2;{v};{v}.025;"
            "µg-m3;;A;1"
        ),
        1,
        "2024-01-13T00",
    ),
    "germany-uba": (
        "Bundesland;Stationscode;Stationsname;Schadstoff;Datum;Uhrzeit;Messwert;Einheit",
        lambda t, v: (
            f"Berlin;BE1;Weg;Stickstoffdioxid (NO₂);'{t:%d.%m.%Y}';'{t.hour + 1:02}:00';{v};µg/m³"
        ),
        1,
        "2024-01-13T00",
    ),
}


def assessed(tmp_path, lines, standard="eu-2030", **options):
    path = tmp_path / "download.csv"
    path.write_text("\n".join(filter(None, lines)) + "\n", encoding="utf-8")
    readings, zone = file_readings(read_table(path, TableOptions(**options)))
    return assess(readings, Scope(load_standard(standard), zone))


def limit(result, period):
    return next(verdict for verdict in result.limits if verdict.period == period)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_download_reads_as_it_is(tmp_path, layout):
    header, row, factor, start = LAYOUTS[layout]
    no2 = assessed(tmp_path, [header, *(row(*hour) for hour in HOURS)])["no2"]
    assert (no2.unit, no2.valid_hours, no2.valid_days) == ("µg/m³", 48, 2)
    assert (no2.mean, no2.max) == pytest.approx((20 * factor, 30 * factor), rel=1e-4)
    assert no2.start.startswith(start)
    assert limit(no2, "day").value == pytest.approx(30 * factor, rel=1e-4)  # local days


def test_an_openair_export_needs_the_units_of_its_gases(tmp_path):
    lines = ['"","source","site","code","date","no2","o3","pm2.5","nv2.5","ws","wd","air_temp"']
    lines += [f'"{n}","aurn","Road","RD",{t},{v},NA,7,5,2,90,4' for n, (t, v) in enumerate(HOURS)]
    unstated = assessed(tmp_path, lines)
    assert (unstated["pm25"].unit, unstated["pm25"].mean) == ("µg/m³", 7)
    assert (unstated["no2"].unit, unstated["no2"].mean) == (None, 20)
    assert {verdict.reason for verdict in unstated["no2"].limits} == {"the unit is not stated"}
    assert assessed(tmp_path, lines, units={"no2": "ug/m3"})["no2"].unit == "µg/m³"
    with pytest.raises(KerbwatchError, match="--unit no2=ppb"):
        assessed(tmp_path, ["date,no2", *(f"{t},{v}" for t, v in HOURS)])


def test_daily_samples_beside_hourly_readings_keep_their_own_length(tmp_path):
    hours = [datetime(2024, 3, 1) + n * HOUR for n in range(240)]
    rows = [f"{t},20,{'' if t.hour else 40 + t.day}" for t in hours]
    results = assessed(tmp_path, ["date,NO2 (ug/m3),PM10 (ug/m3)", *rows])
    assert (results["pm10"].valid_days, limit(results["pm10"], "day").exceedances) == (10, 5)
    assert results["no2"].valid_hours == 240


def test_daily_means_say_nothing_about_an_hourly_limit(tmp_path):
    days = [datetime(2023, 1, 1) + 24 * n * HOUR for n in range(365)]
    no2 = assessed(
        tmp_path, ["date,no2 (ug/m3)", *(f"{t:%F},15" for t in days)], timezone="Europe/Rome"
    )["no2"]
    assert [verdict.status for verdict in no2.limits] == ["not enough data", "met", "met"]
    assert (no2.valid_days, no2.valid_hours) == (365, 8760)


def test_scattered_hours_are_not_stretched_over_their_gaps(tmp_path):
    rows = [f"{HOURS[n][0]},20" for n in (0, 3, 8, 11, 17, 20, 29, 33, 40)]
    assert assessed(tmp_path, ["date,no2 (ug/m3)", *rows])["no2"].valid_hours == 9


def test_daily_maxima_are_judged_as_maxima_and_have_no_mean(tmp_path):
    lines = ["Date,Site ID,POC,Daily Max 8-hour Ozone Concentration,Units,Daily AQI Value"]
    lines += ["07/13/2023,1,1,0.054,ppm,50", "07/14/2023,1,1,0.071,ppm,101"]
    o3 = assessed(tmp_path, lines)["o3"]
    assert (o3.mean, limit(o3, "8h").exceedances, o3.aqi.highest) == (None, 1, 101)
    assert limit(o3, "1h").valid == 0


def test_two_instruments_or_two_kinds_of_row_name_the_option_that_chooses(tmp_path):
    header = "Date Local,Parameter Name,POC,Sample Duration,Arithmetic Mean,Units of Measure"
    first = "2024-01-13,PM2.5,1,1 HOUR,8.25,ug/m3"
    with pytest.raises(KerbwatchError, match="--where 'POC=1', or --where 'POC=2'"):
        assessed(tmp_path, [header, first, "2024-01-14,PM2.5,2,1 HOUR,9,ug/m3"])
    with pytest.raises(KerbwatchError, match="--where 'Sample Duration=1 HOUR'"):
        assessed(tmp_path, [header, first, "2024-01-13,PM2.5,1,24-HR BLK AVG,8.2,ug/m3"])


def test_a_change_from_hourly_to_quarter_hourly_readings_loses_no_hour(tmp_path):
    rows = [f"{t},{v}" for t, v in HOURS[:24]]
    rows += [f"{t + n * HOUR / 4},{v}" for t, v in HOURS[24:] for n in range(4)]
    no2 = assessed(tmp_path, ["date,no2 (ug/m3)", *rows])["no2"]
    assert (no2.valid_hours, no2.mean) == (48, 20)


def test_compass_points_for_the_wind_do_not_stand_in_the_way(tmp_path):
    rows = [f'{n},{t:%Y,%m,%d,%H},{v},"NNW"' for n, (t, v) in enumerate(HOURS)]
    results = assessed(tmp_path, ["No,year,month,day,hour,PM2.5,wd", *rows])
    assert {name: result.mean for name, result in results.items()} == {"pm25": 20}


def test_parquet_is_named(tmp_path):
    with pytest.raises(KerbwatchError, match="Parquet"):
        assessed(tmp_path, ["PAR1\x15\x04"])
