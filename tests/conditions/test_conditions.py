import time
from datetime import datetime, timedelta

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from astropy.time import Time

from pynpoint_hsr import interpolate_conditions, read_conditions

from told import gives, told

pytestmark = pytest.mark.filterwarnings("error")

MOMENTS = [datetime(2013, 2, 1, 23, 58, 10) + timedelta(minutes=i) for i in range(4)]
MJD = Time(MOMENTS).mjd
SEEING, DOME = [0.81, 0.92, 1.05, 0.77], [12.5, -1.25, 1300.75, 13.0]
HEADER = "time,seeing [arcsec],dome [°C]"


def table(stamp=datetime.isoformat, header=HEADER):
    rows = [f"{stamp(t)},{a},{b}" for t, a, b in zip(MOMENTS, SEEING, DOME, strict=True)]
    return "\n".join([header, *rows]) + "\n"


def spelled(pattern, hours=0):
    return lambda moment: (moment + timedelta(hours=hours)).strftime(pattern)


@pytest.fixture
def save(tmp_path):
    def write(text, name="table.csv", encoding="utf-8"):
        (tmp_path / name).write_bytes(text.encode(encoding))
        return tmp_path / name

    return write


def archive_rows(file, column):
    """Interval ends, lengths and values of a reply in the older form, read without the package."""
    rows = [line.split(",") for line in file.read_text().splitlines() if line.startswith("20")]
    rows = sorted(row for row in rows if row[column] != "N/A")
    length = np.array([float(row[1]) for row in rows]) / 86400
    return Time([row[0] for row in rows]).mjd, length, np.array([float(r[column]) for r in rows])


@pytest.mark.parametrize(
    ("file", "name", "column", "factor", "tolerance"),
    [
        ("ambient", "seeing", 4, 1, 1e-3),
        ("ambient", "coherence_time", 7, 1e-3, 1e-6),
        ("ambient", "isoplanatic_angle", 8, 1, 1e-3),
        ("meteo", "air_pressure", 9, 1, 0.005),
        ("meteo", "observatory_temperature", 3, 1, 0.02),
        ("meteo", "relative_humidity", 7, 1, 0.05),
        ("meteo", "wind_speed_u", 15, 1, 0.05),
        ("meteo", "wind_speed_v", 16, 1, 0.05),
        ("meteo", "wind_speed_w", 17, 1, 0.05),
    ],
)
def test_frames_of_the_real_night_average_to_each_interval(
    data_dir, file, name, column, factor, tolerance
):
    path = data_dir / "eso-ambient" / f"{file}-2013-01-01.csv"
    end, length, expected = archive_rows(path, column)
    times = end[:, None] - length[:, None] * (np.arange(60)[::-1] + 0.5) / 60
    curve = interpolate_conditions(times.ravel(), path, conditions=name)[name].reshape(times.shape)
    np.testing.assert_allclose(curve.mean(1), expected * factor, atol=tolerance, rtol=0)


def test_the_real_seeing_is_smooth_and_gaps_are_reported(data_dir):
    path = data_dir / "eso-ambient" / "ambient-2013-01-01.csv"
    end, _, values = archive_rows(path, 4)
    with gives("condition_gaps"):
        result = interpolate_conditions(
            np.arange(end[0], end[-1], 1 / 86400), path, conditions="seeing"
        )
    jump = np.abs(np.diff(values)).max()
    assert np.abs(np.diff(result["seeing"])).max() < jump / 20
    assert np.abs(np.diff(result["seeing"], 2)).max() < jump / 400
    assert values.min() - 0.1 < result.table.min() < result.table.max() < values.max() + 0.2


def test_both_real_forms_give_the_same_units(data_dir):
    folder = data_dir / "eso-ambient"
    old = interpolate_conditions([56294.2, 56294.21], folder / "ambient-2013-01-01.csv")
    # Today's times mark the start of an interval: these frames fill the second one.
    times = Time("2026-11-14T00:01:32").mjd + (np.arange(79) + 0.5) / 86400
    new = interpolate_conditions(times, sorted(folder.glob("*-2026-11-14.csv")))
    assert old.names == new.names == ("coherence_time", "isoplanatic_angle", "seeing")
    assert old.units == new.units == ("s", "arcsec", "arcsec")
    np.testing.assert_allclose(new.table.mean(0), [0.01103, 2.128, 0.849], rtol=1e-4)
    assert 0.001 < old["coherence_time"].mean() < 0.005

    named = {"coherence_time": "mass-dimm tau0"}
    chosen = interpolate_conditions(times, folder / "mass-2026-11-14.csv", columns=named)
    assert chosen["coherence_time"].mean() == pytest.approx(0.006072, rel=1e-4)


@pytest.mark.parametrize(("name", "message"), [("truncated", "cut off"), ("empty", "is empty")])
def test_real_faulty_replies_are_refused(data_dir, name, message):
    with pytest.raises(ValueError, match=message):
        interpolate_conditions([61358.001], data_dir / "eso-ambient" / f"dimm-{name}.csv")


def test_the_real_headers_as_astropy_reads_them(data_dir):
    header = fits.getheader(data_dir / "naco-frames" / "cube-000-frame-0002.fits")
    result = interpolate_conditions(Time([header["DATE-OBS"], header["DATE"]]), headers=[header])
    np.testing.assert_allclose(result["air_mass"], [1.447, 1.446], atol=1e-6)
    # 5.33 m/s from 190 degrees blows to the north and a little to the east.
    wind = result["wind_speed_u"][0], result["wind_speed_v"][0]
    np.testing.assert_allclose(wind, [0.9255, 5.2490], atol=1e-4)


CLEAN = table()
LINES = CLEAN.splitlines()
FORMS = {
    "clean": CLEAN,
    "Windows": CLEAN.replace("\n", "\r\n"),
    "semicolons": CLEAN.replace(",", ";").replace(".", ","),
    "tabs": CLEAN.replace(",", "\t"),
    "blanks": "# " + table(spelled("%Y-%m-%d %H:%M:%S")).replace(",", "  "),
    "title": "Weather log,,\nExported 2024-03-01 12:00\n,,\n" + CLEAN,
    "blank rows": CLEAN.replace("\n", "\n\n,,\n"),
    "footer": CLEAN + "Mean,0.89,331.25\nEnd of log\n",
    "header twice": "\n".join(LINES[:3] + LINES[:1] + LINES[3:]),
    "units row": table(header="time,seeing,dome\n-,arcsec,°C"),
    "units twice": table(header=HEADER + "\n,-,°C"),
    "upper case": CLEAN.upper(),
    "quoted": "\n".join('"' + line.replace(",", '","') + '"' for line in LINES),
    "padded": CLEAN.replace(",", " , "),
    "thousands": CLEAN.replace("1300.75", '"1,300.75"'),
    "newest first": "\n".join(LINES[:1] + LINES[:0:-1]),
    "repeated rows": CLEAN + "\n".join(LINES[1:3]),
    "index and notes": "\n".join(f"{i - 1 if i else ''},{x},ok" for i, x in enumerate(LINES)),
    "Z": table(spelled("%Y-%m-%dT%H:%M:%S.000Z")),
    "offset": table(spelled("%Y-%m-%d %H:%M:%S-03:00", -3)),
    "compact": table(spelled("%Y%m%dT%H%M%S")),
    "dots": table(spelled("%d.%m.%Y %H:%M:%S")),
    "day first": table(spelled("%d/%m/%Y %H:%M:%S")),
    "month first": table(spelled("%m/%d/%y %I:%M:%S %p")),
    "month name": table(spelled("%d-%b-%Y %H:%M:%S UTC")),
    "long": table(spelled('"%A, %B %d, %Y %H:%M:%S"')),
    "two columns": table(spelled("%Y/%m/%d,%H:%M:%S"), "Date," + HEADER),
    "MJD": table(lambda t: Time(t).mjd, HEADER.replace("time", "MJD-OBS")),
    "JD": table(lambda t: Time(t).jd),
    "Unix": table(lambda t: round(Time(t).unix)),
    "spreadsheet": table(lambda t: (t - datetime(1899, 12, 30)) / timedelta(days=1)),
}


def assert_clean(result):
    assert (result.names, result.units) == (("seeing", "dome"), ("arcsec", "deg_C"))
    np.testing.assert_allclose(result.table, np.column_stack([SEEING, DOME]), atol=1e-4)


@pytest.mark.parametrize("form", FORMS)
def test_tables_as_people_save_them(save, form):
    assert_clean(interpolate_conditions(MJD, save(FORMS[form])))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252", "gbk"])
def test_encodings(save, encoding):
    assert_clean(interpolate_conditions(MJD, save(CLEAN, encoding=encoding)))


@pytest.mark.parametrize("times", [MJD, [t.isoformat() for t in MOMENTS]])
def test_fits_tables(tmp_path, times):
    columns = {"TIME": times, "SEEING": 1000 * np.array(SEEING), "DOME": DOME}
    hdu = fits.table_to_hdu(Table(columns, units={"SEEING": "mas"}))
    hdu.columns["DOME"].unit = "Celsius"
    hdu.writeto(tmp_path / "table.fits")
    assert_clean(interpolate_conditions(MJD, tmp_path / "table.fits"))


@pytest.mark.skipif(not hasattr(time, "tzset"), reason="the time zone cannot be changed")
def test_the_local_time_zone_plays_no_part(save):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TZ", "XYZ+11")
        time.tzset()
        result = interpolate_conditions(MJD, save(CLEAN))
    time.tzset()
    assert_clean(result)


def test_units_are_converted_and_the_order_is_the_users(save):
    rows = "".join(f"{t},41,3.5,36,74300\n" for t in MJD)
    file = save("mjd,Air temperature (°F),tau0 [ms],WindSpeedU [km/h],pressure [Pa]\n" + rows)
    wanted = ["wind_speed_u", "Coherence time", "observatory_temperature", "air_pressure"]
    result = interpolate_conditions(MJD, file, conditions=wanted)
    np.testing.assert_allclose(result.table[0], [10, 0.0035, 5, 743])


def test_a_stated_interval_makes_the_rows_averages(save):
    rows = "".join(f"{t},60,{value}\n" for t, value in zip(MJD, SEEING, strict=True))
    times = MJD[0] + (np.arange(240) + 0.5) / 86400
    result = interpolate_conditions(times, save("mjd,interval,seeing\n" + rows))
    np.testing.assert_allclose(result["seeing"].reshape(4, 60).mean(1), SEEING, atol=1e-4)


@pytest.mark.parametrize("cell", ["", "N/A", "nan", "-1", "-9999"])
def test_missing_values_are_bridged(save, cell):
    result = interpolate_conditions(MJD, save(CLEAN.replace("0.92", cell)))
    assert SEEING[0] < result["seeing"][1] < SEEING[2]
    assert result["dome"][1] == pytest.approx(DOME[1], abs=1e-3)


def test_files_of_one_night_are_joined_and_conflicts_reported(save):
    parts = [save("\n".join(LINES[:3]), "a.csv"), save("\n".join(LINES[:1] + LINES[3:]), "b.csv")]
    assert_clean(interpolate_conditions(MJD, parts))
    with gives("condition_conflict"):
        result = interpolate_conditions(MJD, save(CLEAN + LINES[1].replace("0.81", "0.91")))
    assert result["seeing"][0] == pytest.approx(0.86)


def test_nothing_is_extrapolated_silently(save):
    file = save(CLEAN)
    with gives("condition_gaps"):
        result = interpolate_conditions([MJD[0], MJD[-1] + 300 / 86400], file)
    assert result["seeing"][1] == pytest.approx(SEEING[-1])
    assert len(result.notices) == 1

    late = [MJD[0], MJD[-1] + 1 / 24]
    with pytest.raises(ValueError, match="No condition covers the frames"):
        interpolate_conditions(late, file)
    with pytest.raises(ValueError, match="For seeing, table.csv leaves frames 60 min"):
        interpolate_conditions(late, file, conditions=["seeing"])
    headers = [{"MJD-OBS": t, "EXPTIME": 1, "ESO TEL AMBI FWHM": 0.6} for t in late]
    with gives("condition_source_skipped"):
        result = interpolate_conditions(late, file, headers=headers)
    assert (result.names, result.table.tolist()) == (("seeing",), [[0.6], [0.6]])
    skipped = [one.values["conditions"] for one in told(result, "condition_source_skipped")]
    assert skipped[0] == ["seeing"]
    assert "dome" in skipped[1]


@pytest.mark.parametrize(
    ("text", "keywords", "message"),
    [
        (CLEAN.replace("2013", "2014"), {}, "runs from 2014-02-01 23:58:10.*Check the night"),
        (table(spelled("%d/%m/2015 %H:%M")), {}, "line 2.*day/month/year or month/day/year"),
        (table(spelled("%H:%M:%S")), {}, "no date with a time of day"),
        (table(spelled("%Y-%m-%d %H:%M CET")), {}, "no date with a time of day in UTC"),
        (CLEAN.replace("time", "local time"), {}, "not in UTC"),
        (CLEAN.replace("02-02T00:00", "02-30T00:00"), {}, "line 4"),
        (table(lambda t: t.minute), {}, "is no date"),
        ("seeing,dome\n1.5,2\n1.5,3\n", {}, "no time column"),
        ("\n".join(LINES[1:]), {}, "no header"),
        (CLEAN.replace(".", ","), {}, "decimal commas"),
        (CLEAN.replace("0.92", "good"), {}, "line 3, column 'seeing.*'good' is not a number"),
        (f'mjd,seeing,counts\n{MJD[0]},0.8,"1,234"\n', {}, "'1,234' is ambiguous"),
        (CLEAN.replace("arcsec", "px"), {}, "'px' does not convert to arcsec"),
        (CLEAN.replace("seeing [arcsec]", "tau0"), {}, "not plausible for coherence_time"),
        (table(header="time,seeing,Seeing"), {}, "two columns for seeing"),
        (CLEAN, {"conditions": ["seeing", "wind"]}, "No source holds wind; they hold dome"),
        (CLEAN, {"conditions": []}, "list of names"),
        (CLEAN, {"columns": {"seeing": "FWHM"}}, "No file has a column 'FWHM'"),
    ],
    ids=lambda value: "table" if "\n" in value else None,
)
def test_unclear_tables_get_a_message(save, text, keywords, message):
    with pytest.raises(ValueError, match=message):
        interpolate_conditions(MJD, save(text), **keywords)


@pytest.mark.parametrize(
    ("times", "message"),
    [(MJD + 2400000.5, "no modified Julian date"), (MJD.astype("f4"), "single precision")],
)
def test_wrong_frame_times_are_named(save, times, message):
    with pytest.raises(ValueError, match=message):
        interpolate_conditions(times, save(CLEAN))


def test_one_row_per_frame_needs_no_times(save):
    untimed = save(table(lambda t: t.minute, HEADER.replace("time", "frame")), "rows.csv")
    assert_clean(read_conditions(untimed, 4))
    assert_clean(read_conditions(untimed, 4, MJD))
    assert_clean(read_conditions(save(CLEAN), 4))
    assert read_conditions(save(CLEAN), 2, MJD[1:3])["seeing"] == pytest.approx(SEEING[1:3])
    with gives("condition_gaps"):
        assert read_conditions(save(CLEAN.replace("0.92", "")), 4)["seeing"][1] == pytest.approx(
            0.93
        )
    with pytest.raises(ValueError, match="4 rows for 5 frames"):
        read_conditions(untimed, 5)
    with pytest.raises(ValueError, match="not in order of time"):
        read_conditions(save(FORMS["newest first"]), 4)


def test_a_unit_in_every_cell_is_named_and_not_dropped(tmp_path):
    path = tmp_path / "night.csv"
    path.write_text("mjd,seeing,tau0\n56325.0,0.7,3.5 ms\n56325.002,0.8,4.5 ms\n")
    with pytest.raises(ValueError, match="line 2, column 'tau0': '3.5 ms' holds a unit"):
        interpolate_conditions([56325.001], path)
