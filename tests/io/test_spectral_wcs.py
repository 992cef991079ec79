"""A spectral axis as each pipeline writes it, against the FITS standard's formulae."""

import numpy as np
import pytest
from astropy.io import fits

from pynpoint_hsr.io.sequence_files import open_cube
from pynpoint_hsr.io.spectral_files import own_wavelengths

LINEAR, STEPS = [1.5, 1.65, 1.8, 1.95], np.arange(4)
GEOMETRIC = 1.5 * np.exp(0.1 * STEPS)
HEADERS = {
    "CD": ({"CUNIT3": "um", "CD3_3": 0.15, "CDELT3": 7.0}, LINEAR),
    "PC": ({"CUNIT3": "um", "CDELT3": 1.0, "PC3_3": 0.15}, LINEAR),
    "both": ({"CUNIT3": "um", "CDELT3": 0.5, "PC3_3": 0.3}, LINEAR),
    "metres": ({"CUNIT3": "m", "CRVAL3": 1.8e-6, "CRPIX3": 3, "PC3_3": 1.5e-7}, LINEAR),
    "no unit": ({"CDELT3": 0.15}, LINEAR),
    "GPI": ({"CUNIT3": "microns", "CD3_3": 0.15}, LINEAR),
    "GPI, counting from 0": ({"CUNIT3": "microms", "CRPIX3": 0, "CD3_3": 0.15}, LINEAR),
    "MUSE": ({"CUNIT3": "Angstrom", "CRVAL3": 15000, "CD3_3": 1500}, LINEAR),
    "CHARIS": ({"CTYPE3": "AWAV-LOG", "CUNIT3": "nm", "CRVAL3": 1500, "CDELT3": 150}, GEOMETRIC),
    "CHARIS, processed": ({"CUNIT3": "microns", "CRVAL3": 1500, "CDELT3": 150}, LINEAR),
    "CHARIS, no WCS": ({"CTYPE3": "", "LAM_MIN": 1500, "DLOGLAM": 0.1}, GEOMETRIC),
    "frequency": (
        {"CTYPE3": "FREQ", "CUNIT3": "THz", "CRVAL3": 200, "CDELT3": -10},
        299.792458 / (200 - 10 * STEPS),
    ),
    "a faulty sky": ({"CUNIT3": "um", "CD3_3": 0.15, "CTYPE1": "RA---TAN", "CUNIT1": "x"}, LINEAR),
}


def read(folder, cards, *more):
    header = fits.Header({"CTYPE3": "WAVE", "CRPIX3": 1.0, "CRVAL3": 1.5} | cards)
    for k in range(3):
        cube = fits.PrimaryHDU(np.random.default_rng(k).random((4, 7, 7)), header)
        fits.HDUList([cube, *more]).writeto(folder / f"{k}.fits")
    return own_wavelengths(open_cube(folder), folder)


@pytest.mark.parametrize("name", HEADERS)
def test_each_spelling_gives_micrometres(name, tmp_path):
    cards, expected = HEADERS[name]
    np.testing.assert_allclose(read(tmp_path, cards), expected, rtol=1e-9)


@pytest.mark.parametrize(("unit", "factor"), [("um", 1), ("nm", 1e3), ("m", 1e-6)])
def test_a_table_of_wavelengths(unit, factor, tmp_path):
    values = np.array([1.5, 1.6, 1.9, 2.3])
    cell = factor * values.reshape(1, 4, 1)
    column = fits.Column("waves", "4D", unit, dim="(1,4)", array=cell)
    table = fits.BinTableHDU.from_columns([column], name="WCS-TABLE")
    cards = {"CTYPE3": "WAVE-TAB", "CUNIT3": unit, "CRVAL3": 0, "CRPIX3": 0}
    cards |= {"PS3_0": "WCS-TABLE", "PS3_1": "waves"}
    np.testing.assert_allclose(read(tmp_path, cards, table), values)


@pytest.mark.parametrize(
    "cards",
    [
        {"CUNIT3": "um"},
        {"CUNIT3": "furlongs", "CD3_3": 0.15},
        {"CUNIT3": "um", "CD3_3": 0.15, "CD3_1": 0.01},
        {"CTYPE3": "WAVE-TAB", "CUNIT3": "um", "PS3_0": "LOST", "PS3_1": "waves"},
    ],
)
def test_an_axis_that_cannot_be_read_names_the_way_out(cards, tmp_path):
    with pytest.raises(ValueError, match="spectral axis of .* cannot be read.*--wavelengths"):
        read(tmp_path, cards)
