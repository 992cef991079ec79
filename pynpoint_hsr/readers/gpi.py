"""The Gemini Planet Imager: the spectral cubes, ``*_spdc*.fits``, of its pipeline."""

import math

from astropy import units as u

from ..io.spectral_wcs import header_wavelengths
from .folder import FitsFile, Folder, Header, choose, header_mjd, in_time_order, leave_out, text_of
from .masks import gpi_transmission
from .protocol import Choice, Description, Fact, FrameFile, Spots
from .spot_cards import spot_positions

NAME = "GPI"
# A spot's flux over the star's, by apodizer, filter and the spots' order, as pyKLIP has them.
_RATIOS = {
    ("Y", "Y", 1): 1.60e-4,
    ("Y", "Y", 2): 1.42e-4,
    ("J", "J", 1): 1.84e-4,
    ("J", "J", 2): 1.47e-4,
    ("H", "H", 1): 1.74e-4,
    ("K1", "K1", 1): 2.12e-4,
    ("K2", "K2", 1): 1.905e-4,
    ("H", "Y", 1): 1.71e-4,
    ("H", "Y", 2): 1.37e-4,
    ("H", "J", 1): 1.92e-4,
    ("H", "J", 2): 1.41e-4,
    ("H", "K1", 1): 1.80e-4,
}
_IFS_ROTATION_DEG = 23.5
# Until each MJD: true north, which is added to that rotation, and its error, in degrees. From De
# Rosa et al. (2020), as the pipeline has them since its version 1.6.
_NORTH_UNTIL = {
    56908: (0.23, 0.11),
    57326: (0.17, 0.14),
    57636: (0.21, 0.23),
    58039: (0.32, 0.15),
    58362: (0.28, 0.19),
    59215: (0.45, 0.11),
}


def recognises(folder: Folder) -> bool:
    """Return whether any file is GPI's."""
    return folder.has(lambda header: _is_gpi(header) or "AVPARANG" in header)


def describe(folder: Folder, choice: Choice) -> Description:
    """Return the exposures of one star and filter. Their east is to the right."""
    files = folder.select(_is_cube, "spectral cubes of GPI", hdu=1)
    files = choose(files, lambda file: file.text("OBJECT"), choice.target, "target")
    files = choose(files, lambda file: _band(file, "IFSFILT"), choice.filter, "filter")
    lacking = [file.path for file in files if spot_positions(file) is None]
    if 0 < len(lacking) < len(files):
        leave_out(lacking, "the pipeline did not find their satellite spots")
        files = [file for file in files if file.path not in lacking]
    files = in_time_order(files, "MJD-AVG")
    first, band = files[0], _band(files[0], "IFSFILT")
    order = round(first.get("SATSORDR") or 1)
    apodizer = _band(first, "APODIZER")
    # The pipeline's standard modes pair each apodizer with the mask of its band.
    mask = _band(first, "OCCULTER") or apodizer
    rotation, north_error = _rotation(first)
    wavelengths = header_wavelengths(first.header, 3, first.image.shape[0], first.path)
    return Description(
        frames=list(map(_frames, files)),
        angles_origin=f"AVPARANG - 90 + {rotation:.2f} with true north, after mirroring x",
        smear_origin="ITIME x COADDS0, and the angles' rate",
        facts={
            "instrument": Fact("GPI", "INSTRUME"),
            "star": Fact(first.text("OBJECT"), "OBJECT"),
            "filter": Fact(band, "IFSFILT"),
            "wavelengths": Fact(wavelengths * u.um, "the spectral axis"),
            "pixscale": Fact(0.014161, "De Rosa et al. (2020)"),
            "pixscale_error": Fact(0.000021, "De Rosa et al. (2020)"),
            "north_error": Fact(north_error, "De Rosa et al. (2020)"),
            "transmission": gpi_transmission(mask, band) or Fact(None, ""),
        },
        star=Spots(_RATIOS.get((apodizer, band or apodizer, order))),
        mirror=True,
        true_north=rotation - _IFS_ROTATION_DEG,
    )


def _is_gpi(header: Header) -> bool:
    return text_of(header, "INSTRUME").upper().startswith("GPI")


def _is_cube(header: Header) -> bool:
    return "AVPARANG" in header and text_of(header, "CTYPE3") == "WAVE"


def _band(file: FitsFile, key: str) -> str:
    """Return the H of a value such as APOD_H_G6205."""
    words = file.text(key).split("_")
    return words[min(1, len(words) - 1)]


def _rotation(file: FitsFile) -> tuple[float, float | None]:
    """Return the spectrograph's rotation with the date's true north, and the error of that."""
    mjd = header_mjd(file.header) or math.inf
    north, error = next((own for end, own in _NORTH_UNTIL.items() if mjd < end), (0.0, None))
    return file.get("IFSROTAT") or _IFS_ROTATION_DEG + north, file.get("PACAL_ER") or error


def _frames(file: FitsFile) -> FrameFile:
    angle = file.number("AVPARANG") - 90 + _rotation(file)[0]
    seconds = (file.get("ITIME") or 0) * (file.get("COADDS0", "COADDS") or 1)
    mjd, spots = header_mjd(file.header), spot_positions(file)
    return FrameFile(file.image, angle, mjd, seconds=seconds, spots=spots)
