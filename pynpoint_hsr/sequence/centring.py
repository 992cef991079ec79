"""Check that the star is at the centre, from the point symmetry of its halo."""

import numpy as np
from scipy import signal

from ..core.geometry import center, central_window
from ..core.masks import smooth
from ..core.notices import OFF_CENTRE, notify
from ..core.quantiles import thinned
from ..core.types import Array
from .checked import Checked
from .frames import Frames

_FRAMES_USED = 100


def check_centring(frames: Frames, fwhm: float, data: Checked) -> None:
    """Warn if the halo is off-centre by 0.7 pixels or more."""
    window = central_window(frames.mean.shape, 10 * fwhm)
    dy, dx, clarity = star_offset(frames.mean[window], fwhm)
    # A lopsided pattern, as JWST's is, fits its mirror image about as well at several places.
    if np.hypot(dy, dx) < 0.7 or clarity < 0.02 * max(1, np.hypot(dy, dx)):
        return
    # A bright companion shifts the mean image's symmetry, but not that of each pixel's low values.
    low = np.quantile(thinned(frames.data, _FRAMES_USED)[:, *window], 0.1, 0)
    low_dy, low_dx, _ = star_offset(np.where(np.isnan(frames.mean[window]), np.nan, low), fwhm)
    if np.hypot(low_dy, low_dx) < 0.7:
        return
    if np.hypot(low_dy - dy, low_dx - dx) > 1:
        dy, dx = low_dy, low_dx
    y0, x0 = np.add(center(data.shape), data.offset[::-1])
    notify(
        f"{OFF_CENTRE}: its halo is symmetric about x = {x0 + dx:g}, y = {y0 + dy:g}, and it is "
        f"taken to be at x = {x0:g}, y = {y0:g}, counting from 0. That smears and moves every "
        "source. VIP and SPHERE put the star at N / 2, and we at (N - 1) / 2: crop or shift the "
        "frames, or give --center X Y on the command line."
    )


def star_offset(image: Array, fwhm: float) -> tuple[float, float, float]:
    """Return the (dy, dx) from the image's centre to its centre of symmetry, and how clear it is.

    The last value is the correlation of the image with its mirror image through that point, less
    the same through the centre. Missing pixels are NaN; they have no say.
    """
    valid = np.isfinite(image)
    if valid.sum() < 25:
        return 0.0, 0.0, 0.0
    # Ranks, so that the whole halo counts and not only its brightest speckle.
    ranks = np.zeros(image.shape)
    ranks[valid] = np.searchsorted(np.sort(image[valid]), image[valid]) / valid.sum()
    weight = valid.astype(float)
    values = weight * ranks**6
    values -= smooth(values, valid, 1.5 * fwhm)
    # A convolution of an image with itself compares it with its mirror images.
    power = np.maximum(signal.fftconvolve(values**2, weight), 1e-3 * np.sum(values**2) + 1e-300)
    match = signal.fftconvolve(values, values) / power
    y0, x0 = image.shape[0] - 1, image.shape[1] - 1
    reach = int(min(6 * fwhm, y0 / 2, x0 / 2))
    near = match[y0 - reach : y0 + reach + 1, x0 - reach : x0 + reach + 1]
    y, x = np.unravel_index(np.argmax(near), near.shape)
    return (y - reach) / 2, (x - reach) / 2, float(near[y, x] - near[reach, reach])
