"""Name the numbers that are possible, yet far likelier to be in another unit."""

import numpy as np
from numpy.typing import ArrayLike

from .masks import Radii
from .notices import notify
from .types import Shape

# Arcsec per pixel: imagers with adaptive optics, and those in space, lie well within this.
_PIXEL_SCALES = (3e-4, 1.0)


def check_pixel_scale(pixscale: float) -> None:
    """Warn of a pixel scale in milliarcseconds, degrees or radians. At 1, lengths are pixels."""
    if pixscale > _PIXEL_SCALES[1]:
        unit = f"milliarcseconds (mas). If so, give {pixscale / 1000:g}"
    elif pixscale < _PIXEL_SCALES[0]:
        unit = f"degrees, as in CDELT, or radians. If degrees, give {pixscale * 3600:g}"
    else:
        return
    notify(
        "pixscale_unit",
        f"Check the unit of the pixel scale: {pixscale:g} arcsec per pixel looks like {unit}.",
    )


def check_radii(radii: Radii, pixscale: float, shape: Shape) -> None:
    """Warn of radii in pixels or milliarcseconds where arcsec are wanted, and of the reverse."""
    for name, radius in vars(radii).items():
        if pixscale != 1 and radius > 3 * max(shape):
            unit = "pixels or milliarcseconds. Give it in arcsec"
        elif pixscale == 1 and 0 < radius < 1:
            unit = "arcsec, but without pixscale lengths are in pixels. Give pixscale"
        else:
            continue
        notify(
            "radius_unit",
            f"Check the unit of {name}_radius: {radius * pixscale:g} looks like {unit}.",
        )


def check_separation(separation: float, pixscale: float, shape: Shape) -> None:
    """Warn of a source, at a separation in pixels, that is off the frames or on the star."""
    if separation > np.hypot(*shape) / 2 or 0 < separation < 1:
        unit = "pixels, since there is no pixscale" if pixscale == 1 else "arcsec"
        place = "on the star" if separation < 1 else "outside the frames"
        notify(
            "separation_unit",
            f"Check the unit of the separation: {separation * pixscale:g} lies {place}. "
            f"Give it in {unit}.",
        )


def check_magnitudes(magnitudes: ArrayLike) -> None:
    """Warn of flux ratios that are given as magnitudes."""
    for value in np.asarray(magnitudes, dtype=float).ravel():
        if 0 < value < 0.02:
            notify(
                "contrast_unit",
                f"Check the unit of the contrast: {value:g} mag looks like a flux ratio. If so, "
                f"give {-2.5 * np.log10(value):.2f}.",
            )
            return


def check_threshold(threshold: float) -> None:
    """Warn of a false positive fraction that is given as σ."""
    if threshold < 0.5:
        notify(
            "threshold_unit",
            f"Check the unit of the threshold: {threshold:g} looks like a false positive fraction. "
            "Give it in Gaussian sigma, such as 5.",
        )
