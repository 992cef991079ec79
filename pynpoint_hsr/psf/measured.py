"""From a PSF of any size, or a cube of them, to a corrected, centred template and its FWHM."""

import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from photutils.psf import CircularGaussianPSF
from scipy import ndimage, optimize

from ..core import checks
from ..core.geometry import center, central_window
from ..core.notices import Notice, Refusal, notify
from ..core.types import Array
from . import repair as psf_repair
from .repair import Star
from .template import Template, lobe_radius, wing_radius

# In FWHM: a PSF is used out to the first radius, or beyond its last lobe, but at most the third.
_LEAST_REACH, _BEYOND_LOBES, _MOST_REACH = 8, 4, 20
# Within this many pixels of the array's centre the PSF counts as centred, as in PynPoint.
_CENTRED = 0.1
# The frames of a PSF cube are checked one by one if the star's S/N in each reaches this.
_LEAST_SNR = 15.0
# A frame is left out if the star's height departs by this share from the usual one.
_BAD_FRAME = 0.2
# The frames are aligned if the star's position scatters by over this many FWHM.
_STEADY = 0.06
# A core with a larger exponent (2 for a Gaussian, up to 2.3 for an Airy pattern) looks saturated.
# That cannot be measured below the second number of pixels per FWHM.
_FLATTEST, _RESOLVED = 2.5, 2.3
_MOST_ELONGATED, _MOST_LOPSIDED = 1.25, 0.1
# In FWHM: an edge this close to the star cuts its core, and this close its first ring.
_CORE_RADIUS, _RING_RADIUS = 0.9, 1.5
# Bright, symmetric light beyond this many FWHM is no Airy ring, and no half of a close binary.
_FAR_LOBES = 3.5
_HARM = "Contrasts and positions may be wrong."
_REMEDY = "Give an unsaturated, background-subtracted image of the star."


def prepare_psf(psf: Any) -> Template:
    """Check a PSF image or cube, correct its bad pixels, centre it and measure its FWHM."""
    image = checks.real_array(psf, "The PSF")
    if image.ndim > 3:
        image = np.squeeze(image)
    if image.ndim not in (2, 3) or image.size == 0 or min(image.shape[-2:]) < 5:
        raise ValueError(
            f"The PSF has shape {image.shape}. Give an image of at least 5 x 5 pixels, or a cube "
            "of them; of several wavelengths, take one."
        )
    frames = np.where(np.abs(image) < 1e37, image, np.nan).reshape(-1, *image.shape[-2:])
    frames = frames[np.fmax.reduce(frames, (1, 2)) > np.fmin.reduce(frames, (1, 2))]
    if not len(frames):
        raise Refusal("psf_unusable", f"The PSF is empty: it has no positive peak. {_REMEDY}")
    image, repairs = _corrected(frames[0] if len(frames) == 1 else _average(frames))
    y, x, fwhm = _fit_core(image)
    star = Star(y, x, fwhm, image.max())
    if np.hypot(y - center(image.shape)[0], x - center(image.shape)[1]) < _CENTRED:
        y, x = center(image.shape)
    # Three pixels of zeros, so that the edge interpolates as in a PSF padded to the frame's size.
    most = min(_MOST_REACH * fwhm, max(image.shape) // 2 + 3)
    rows, columns = np.mgrid[-int(most) : int(most) + 1, -int(most) : int(most) + 1]
    centred = ndimage.map_coordinates(image, [rows + y, columns + x], order=5, mode="grid-constant")
    lobes = lobe_radius(centred, fwhm)
    for repair in repairs:
        notify(repair.code, repair, **repair.values)
    for code, text in _defects(image, star, lobes > _FAR_LOBES * fwhm):
        notify(code, text)
    wanted = max(_LEAST_REACH * fwhm, lobes + _BEYOND_LOBES * fwhm, wing_radius(centred))
    return Template.from_image(centred[central_window(centred.shape, int(wanted))], fwhm)


def _average(frames: Array) -> Array:
    """Average frames of the star: without the bad ones, and aligned if it moves."""
    places, heights, snr = psf_repair.track_star(frames)
    if snr < _LEAST_SNR:
        return _mean(frames)
    departure = np.abs(heights / np.median(heights) - 1)
    if len(frames) == 2:  # Two have no usual height, so only a nearly empty one is dropped.
        good = heights > 0.25 * heights.max()
    else:
        good = departure <= max(_BAD_FRAME, 6 * min(np.median(departure), 0.1), 5 / snr)
    if not good.any():
        raise Refusal(
            "psf_unusable",
            "The PSF has no usual frame: the star's brightness differs widely between them. Give "
            "only those of one exposure time and filter.",
        )
    if not good.all():
        notify(
            "psf_frames_left_out",
            f"{np.sum(~good)} of the PSF's {len(frames)} frames were left out, since the star is "
            "missing, blurred or of another brightness there. psf_scaling must suit the others.",
            count=int(np.sum(~good)),
        )
    frames, places = frames[good], places[good]
    if np.sqrt(places.var(axis=0).sum()) < _STEADY + 2 / snr:
        return _mean(frames)

    images = [_corrected(frame)[0] for frame in frames]
    cores = np.array([_fit_core(image) for image in images])
    centres = cores[:, :2]
    if cut := [text for pair in zip(images, cores, strict=True) if (text := _cut(*pair))]:
        notify(
            "psf_cut", f"{cut[0]} That is so in {len(cut)} of its frames, which could be left out."
        )
    shifts = center(frames.shape[1:]) - centres
    notify(
        "psf_frames_aligned",
        f"The star moves by up to {np.ptp(centres, axis=0).max():.1f} pixels between the PSF's "
        "frames, which were aligned before they were averaged.",
    )
    aligned = [
        ndimage.shift(image, shift, order=5, mode="nearest")
        + ndimage.shift(np.zeros(image.shape), shift, order=0, cval=np.nan)
        for image, shift in zip(images, shifts, strict=True)
    ]
    return _mean(np.array(aligned))


def _mean(frames: Array) -> Array:
    count = np.isfinite(frames).sum(axis=0)
    return np.nansum(frames, axis=0) / np.where(count > 0, count, np.nan)


def _corrected(image: Array) -> tuple[Array, list[Notice]]:
    """Return a finite image without holes, spikes or pedestal, and a notice of each repair."""
    star = psf_repair.rough_star(image)
    if not star.height > 0:
        raise Refusal("psf_unusable", f"The PSF has no resolved peak. {_REMEDY}")
    outside, core = psf_repair.beyond_data(image), star.distance(image) < 0.8
    # PynPoint's reader turns NaN into 0.
    holes = (np.isnan(image) | (core & (image == 0))) & ~outside
    if np.sum(holes & core) > max(0.3 * star.fwhm**2, 4 if star.fwhm > 2.5 else 1):
        raise Refusal(
            "psf_unusable",
            f"The PSF lacks {np.sum(holes & core)} pixels of its core, too many to fill in; they "
            f"may be flagged as saturated. {_REMEDY}",
        )
    spikes = psf_repair.find_spikes(image, star, holes)
    if np.sum(image[core] == np.nanmax(image[core], initial=-np.inf)) > 4:
        spikes &= star.distance(image) > 1  # The rim of a clipped core is sharp too.
    image = psf_repair.fill_in(image, holes | spikes, star.fwhm)
    level = psf_repair.pedestal(image, star)
    repairs = []
    if count := int(holes.sum()):
        text = f"{count} missing pixel(s) of the PSF were filled in."
        repairs.append(Notice("psf_missing_pixels", text, values={"count": count}))
    if count := int(spikes.sum()):
        text = f"{count} hot or dead pixel(s) of the PSF were replaced."
        repairs.append(Notice("psf_bad_pixels", text, values={"count": count}))
    if level:
        text = f"A background of {level / star.height:.1%} of its peak was taken off the PSF."
        repairs.append(Notice("psf_background", text))
    return np.where(outside, 0.0, image - level), repairs


def _cut(image: Array, core: Sequence[float]) -> str:
    """Return a warning if the star, of (y, x, FWHM), is too near the image's edge; else nothing."""
    y, x, fwhm = core
    rows, columns = np.nonzero(np.pad(psf_repair.beyond_data(image), 1, constant_values=True))
    room = np.hypot(rows - 1 - y, columns - 1 - x).min() - 0.5
    # If the ring is cut on one side only, a bright planet leaves a false source beside it.
    enough = max(_CORE_RADIUS * fwhm, min(_RING_RADIUS * fwhm, min(image.shape) / 4))
    if room >= enough and not psf_repair.lacks_lobes(image, Star(y, x, fwhm, image.max())):
        return ""
    return (
        f"The PSF looks cut: its edge is {room:.1f} pixels from the star, whose FWHM is "
        f"{fwhm:.1f}. {_HARM} Give a larger image, with the star near its middle."
    )


def _defects(image: Array, star: Star, has_lobes: bool) -> Iterator[tuple[str, str]]:
    """Yield the code and the text of what looks wrong and cannot be corrected.

    A Lyot stop that throws light into lobes, as NIRCam's does, may also lengthen the core.
    """
    if cut := _cut(image, star[:3]):
        yield "psf_cut", cut
        return
    elongation, flatness = psf_repair.core_shape(image, star)
    share, separation = psf_repair.lopsidedness(image, star)
    clipped = np.sum(image >= (1 - 1e-9) * image.max()) > 4
    if clipped or (star.fwhm > _RESOLVED and flatness > _FLATTEST + 5 / star.fwhm**3):
        yield "psf_saturated", f"The PSF looks saturated: its top is flat. {_HARM} {_REMEDY}"
    elif share > _MOST_LOPSIDED or (elongation > _MOST_ELONGATED and not has_lobes):
        sign = (
            f"there is further light {separation:.0f} pixels from its centre"
            if share > _MOST_LOPSIDED
            else f"its core is {elongation:.1f} times as long as wide"
        )
        yield (
            "psf_shape",
            (
                f"The PSF looks double, smeared or damaged: {sign}. {_HARM} If that is a second "
                "star or an artefact, crop or mask it, or give another image."
            ),
        )


def _fit_core(image: Array) -> tuple[float, float, float]:
    """Return y, x and FWHM of a circular Gaussian fitted to the core."""
    if image.max() <= 0:
        raise Refusal("psf_unusable", f"The PSF is empty: it has no positive peak. {_REMEDY}")
    image = image / image.max()
    smooth = ndimage.gaussian_filter(ndimage.median_filter(image, 3), 1.0, mode="constant")
    y, x = np.unravel_index(np.argmax(smooth), image.shape)
    height = image[y, x]
    if height <= 0 or smooth.max() <= 0:
        raise Refusal("psf_unusable", f"The PSF has no resolved peak. {_REMEDY}")
    blobs = ndimage.label(image >= height / 2)[0]
    width = max(2 * np.sqrt((blobs == blobs[y, x]).sum() / np.pi), 1.5)
    rows, columns = np.nonzero(Star(float(y), float(x), width, 1.0).distance(image) <= 1.5)
    model = CircularGaussianPSF()

    def misfit(p: Array) -> Array:
        return model.evaluate(columns, rows, p[0], p[2], p[1], p[3]) - image[rows, columns]

    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        fit = optimize.least_squares(misfit, [1.13 * height * width**2, y, x, width])
    fwhm = abs(float(fit.x[3]))
    explained = 1 - 2 * fit.cost / np.sum((image[rows, columns] - image[rows, columns].mean()) ** 2)
    if not (1.0 <= fwhm <= min(image.shape) and explained > 0.7 and fit.x[0] > 0):
        raise ValueError(
            f"The PSF does not look like a star (a Gaussian fit gives a FWHM of {fwhm:.1f} pixels "
            f"and explains {max(explained, 0):.0%} of its core). {_REMEDY}"
        )
    # Rounded, so that the flux unit cannot move a pixel across the edge of a disc.
    return round(float(fit.x[1]), 4), round(float(fit.x[2]), 4), round(fwhm, 4)
