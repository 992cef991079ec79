"""From a PSF of any size, or a cube of them, to a corrected, centred template and its FWHM."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import ndimage

from ..core import checks
from ..core.geometry import center, central_window
from ..core.notices import Notice, Refusal, notify
from ..core.types import Array
from . import repair as psf_repair
from .core import Core, Star, fit_core
from .template import Template, lobe_radius, wing_radius

# A PSF is used out to this radius at least.
_LEAST_REACH_FWHM = 8
# It is used out to this distance beyond its last lobe.
_BEYOND_LOBES_FWHM = 4
# It is never used beyond this radius.
_MOST_REACH_FWHM = 20
# Within this distance of the array's centre the PSF counts as centred, as in PynPoint.
_CENTRED_PX = 0.1
# The frames of a PSF cube are checked one by one if the star's S/N in each reaches this.
_LEAST_SNR = 15.0
# A frame is left out if the star's height departs by this share from the usual one.
_BAD_FRAME_SHARE = 0.2
# The frames are aligned if the star's position scatters by more than this.
_STEADY_FWHM = 0.06
# A core with a larger exponent (2 for a Gaussian, up to 2.3 for an Airy pattern) looks saturated.
_FLATTEST = 2.5
# That exponent cannot be measured in a narrower core than this.
_RESOLVED_FWHM_PX = 2.3
# A core that is more than this many times as long as wide looks double or smeared.
_MOST_ELONGATED = 1.25
# So does a PSF of which one side has over this share of the peak more than the other.
_MOST_LOPSIDED = 0.1
# A PSF has lobes if the structure far from its core has this share of the core's power.
_LOBE_POWER = 0.005
# An edge this close to the star cuts its core.
_CORE_RADIUS_FWHM = 0.9
# An edge this close cuts its first ring.
_RING_RADIUS_FWHM = 1.5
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
    core = _checked_core(image)
    y, x, fwhm, _ = core.star
    if np.hypot(y - center(image.shape)[0], x - center(image.shape)[1]) < _CENTRED_PX:
        y, x = center(image.shape)
    # Three pixels of zeros, so that the edge interpolates as in a PSF padded to the frame's size.
    most = min(_MOST_REACH_FWHM * fwhm, max(image.shape) // 2 + 3)
    rows, columns = np.mgrid[-int(most) : int(most) + 1, -int(most) : int(most) + 1]
    centred = ndimage.map_coordinates(image, [rows + y, columns + x], order=5, mode="grid-constant")
    lobes = lobe_radius(centred, fwhm)
    for repair in repairs:
        notify(repair.code, repair, **repair.values)
    for code, text in _defects(image, core):
        notify(code, text)
    wanted = max(_LEAST_REACH_FWHM * fwhm, lobes + _BEYOND_LOBES_FWHM * fwhm, wing_radius(centred))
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
        good = departure <= max(_BAD_FRAME_SHARE, 6 * min(np.median(departure), 0.1), 5 / snr)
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
    if np.sqrt(places.var(axis=0).sum()) < _STEADY_FWHM + 2 / snr:
        return _mean(frames)

    images = [_corrected(frame)[0] for frame in frames]
    stars = [_checked_core(image).star for image in images]
    centres = np.array(stars)[:, :2]
    if cut := [text for pair in zip(images, stars, strict=True) if (text := _cut(*pair))]:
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
    holes = (
        np.isnan(image) | ((star.distance(image) < _CORE_RADIUS_FWHM) & (image == 0))
    ) & ~outside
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


def _cut(image: Array, star: Star) -> str:
    """Return a warning if the star is too near the image's edge; else nothing."""
    y, x, fwhm, _ = star
    rows, columns = np.nonzero(np.pad(psf_repair.beyond_data(image), 1, constant_values=True))
    room = np.hypot(rows - 1 - y, columns - 1 - x).min() - 0.5
    # If the ring is cut on one side only, a bright planet leaves a false source beside it.
    enough = max(_CORE_RADIUS_FWHM * fwhm, min(_RING_RADIUS_FWHM * fwhm, min(image.shape) / 4))
    if room >= enough and not psf_repair.lacks_lobes(image, star):
        return ""
    return (
        f"The PSF looks cut: its edge is {room:.1f} pixels from the star, whose FWHM is "
        f"{fwhm:.1f}. {_HARM} Give a larger image, with the star near its middle."
    )


def _defects(image: Array, core: Core) -> Iterator[tuple[str, str]]:
    """Yield the code and the text of what looks wrong and cannot be corrected.

    A Lyot stop that throws light into lobes, as NIRCam's does, may also lengthen the core.
    """
    star, _, elongation, flatness = core
    if cut := _cut(image, star):
        yield "psf_cut", cut
        return
    has_lobes = psf_repair.far_light(image, star) > _LOBE_POWER
    share, separation = psf_repair.lopsidedness(image, star)
    clipped = np.sum(image >= (1 - 1e-9) * image.max()) > 4
    if clipped or (star.fwhm > _RESOLVED_FWHM_PX and flatness > _FLATTEST + 5 / star.fwhm**3):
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


def _checked_core(image: Array) -> Core:
    """Fit the core of a corrected image, and refuse one that is not a star's."""
    core = fit_core(np.where(psf_repair.beyond_data(image), np.nan, image))
    y, x, fwhm, height = core.star
    if not height > 0:
        raise Refusal("psf_unusable", f"The PSF has no resolved peak. {_REMEDY}")
    if not (1.0 <= fwhm <= min(image.shape) and core.explained > 0.7):
        raise ValueError(
            f"The PSF does not look like a star (a Gaussian fit gives a FWHM of {fwhm:.1f} pixels "
            f"and explains {max(core.explained, 0):.0%} of its core). {_REMEDY}"
        )
    # Rounded, so that the flux unit cannot move a pixel across the edge of a disc.
    y, x, fwhm = (round(float(value), 4) for value in (y, x, fwhm))
    return core._replace(star=Star(y, x, fwhm, image.max()))
