import numpy as np
import pytest
from astropy.table import Table
from astropy.time import Time

from pynpoint_hsr import interpolate_conditions
from pynpoint_hsr.conditions.headers import read_exposures

from told import gives

START = {"DATE-OBS": "2013-02-01T00:00:00", "NAXIS3": 4}


def seconds(*headers):
    return (np.concatenate([e.frame_mjd() for e in read_exposures(headers)]) - 56324) * 86400


@pytest.mark.parametrize("scale", ["tai", "tt", "tdb", "utc"])
def test_timesys_is_converted_as_astropy_does(scale):
    offset = (Time(START["DATE-OBS"], scale=scale).utc.mjd - 56324) * 86400
    got = seconds(START | {"DIT": 2, "TIMESYS": scale.upper()})
    np.testing.assert_allclose(got, offset + np.array([1, 3, 5, 7]), atol=0.003)


def test_an_unknown_timesys_is_refused():
    with pytest.raises(ValueError, match="TIMESYS = 'LOCAL'"):
        seconds(START | {"DIT": 2, "TIMESYS": "LOCAL"})


@pytest.mark.parametrize(
    "cards",
    [
        {"DIT": 2, "DATE-END": "2013-02-01T00:01:20"},
        {"EXPTIME": 70, "MJD-END": 56324 + 80 / 86400},
        {"EXPTIME": 70, "DATE": "2013-02-01T00:01:20"},
        {"EXPTIME": 19, "DATE": "2013-02-01T00:01:20"},
    ],
)
def test_the_end_of_a_cube_counts(cards):
    np.testing.assert_allclose(seconds(START | cards), [10, 30, 50, 70], atol=0.01)


@pytest.mark.parametrize("exptime", [80, 20])
def test_the_next_cube_shows_what_exptime_means(exptime):
    first = START | {"EXPTIME": exptime}
    got = seconds(first, first | {"DATE-OBS": "2013-02-01T00:01:40"})
    np.testing.assert_allclose(got, [10, 30, 50, 70, 110, 130, 150, 170], atol=0.01)


def test_an_exptime_that_nothing_explains_is_named():
    with gives("rough_frame_times"):
        seconds(START | {"EXPTIME": 80})


def test_a_tables_times_in_single_precision_are_refused(tmp_path):
    mjd = 56324 + np.arange(60) / 1440
    Table({"MJD": mjd.astype("f4"), "seeing": 1 + mjd % 1}).write(tmp_path / "a.fits")
    with pytest.raises(ValueError, match="single precision"):
        interpolate_conditions(mjd, tmp_path / "a.fits")
