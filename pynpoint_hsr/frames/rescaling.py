"""For SDI: shrink every channel to the speckle scale of the bluest, and match their fluxes."""

import numpy as np
from scipy import optimize

from ..core.geometry import polar_grid
from ..core.notices import notify
from ..core.types import Array, Shape
from ..psf.template import Template
from ..sky.imaging import Channels
from ..star.pattern import Alignment, fit_flux, misfit_of, resample, resample_masked
from ..star.track import image_shifts
from .frames import Frames

# A measured scale replaces the nominal one if it leaves at most this share of the misfit, and is
# reported if the two differ by the second number.
_MOST_LEFT, _NOTABLE = 0.6, 0.005
# The scale is sought within this share of the nominal one.
_SEARCHED = 0.08
# A channel whose pattern correlates less than this with the typical one shows no star.
_LEAST_CORRELATION = 0.3
# The star may outgrow its speckles as any of these powers of the wavelength. Beyond that, the
# logarithm of their ratio may spread by the second number between the channels.
_SPECKLE_POWERS, _MOST_FLUX_SPREAD = (-1.5, 4.0), 0.35


def speckle_scales(patterns: list[Array], wavelengths: Array, fwhms: Array) -> Array:
    """Return the size of each channel's pattern over the smallest: the wavelengths', or measured.

    ``patterns`` are the channels' typical images, NaN where they have no data.
    """
    order = np.argsort(wavelengths)
    middle = order[len(order) // 2]
    nominal, scales, rivals = wavelengths / wavelengths[middle], [], []
    for pattern, zoom in zip(patterns, nominal, strict=True):
        misfit = misfit_of(pattern, patterns[middle], fwhms[middle], zoom)
        expected = misfit(Alignment(zoom=zoom))
        bounds = zoom * (1 - _SEARCHED), zoom * (1 + _SEARCHED)
        best = optimize.minimize_scalar(lambda z, f=misfit: f(Alignment(zoom=z)), bounds=bounds)
        scales.append(best.x if best.fun < _MOST_LEFT * expected else zoom)
        if abs(np.log(zoom)) > 0.02:
            others = [misfit(Alignment(zoom=z)) / expected for z in (1, 1 / zoom)]
            rivals.append(others)
    if rivals and (typical := np.median(rivals, axis=0)).min() < 0.5:
        raise ValueError(
            "The speckles have one size in all channels, so the cube looks rescaled already, or "
            "its first two axes are swapped. Give it as observed, as (channels, frames, y, x)."
            if typical[0] < typical[1]
            else "The speckles shrink as the wavelengths grow, so the wavelengths run the wrong "
            "way. Give them in the order of the channels, and not as frequencies."
        )
    error = np.abs(scales / nominal - 1).max()
    if error > _NOTABLE:
        notify(
            "speckle_scale",
            f"The speckles' size differs from the wavelengths' by up to {error:.1%}, and the "
            "measured size was used. Check the wavelength calibration.",
            error=float(error),
        )
    sizes = np.array(scales) / min(scales)
    # An IFS's lenslets can keep the PSF's width nearly constant, but not exactly, nor shrink it.
    growth = np.polyfit(np.log(sizes), np.log(fwhms), 1)[0] if sizes.max() > 1.1 else 1.0
    if growth < -0.3 or (sizes.max() > 1.1 and np.ptp(fwhms) < 1e-3):
        notify(
            "psf_channel_widths",
            f"The PSF looks wrong: the speckles grow by {sizes.max() - 1:.0%} with the "
            "wavelength, and its width does not. Give each channel's own PSF, in their order.",
        )
    return sizes


def channel_alignments(
    patterns: list[Array], scales: Array, shape: Shape, fwhm: float
) -> list[Alignment]:
    """Return each channel's zoom, with its offset if the star moves between the channels."""
    zooms = [Alignment(zoom=scale) for scale in scales]
    pairs = [
        resample_masked(np.nan_to_num(pattern)[None], np.isfinite(pattern), shape, zoom)
        for pattern, zoom in zip(patterns, zooms, strict=True)
    ]
    valid = np.all([covered for _, covered in pairs], axis=0)
    images = np.array([image[0] / max(image[0][valid].std(), 1e-300) for image, _ in pairs])
    shifts = image_shifts(images, valid, fwhm)
    if shifts is None:
        return zooms
    notify(
        "channels_aligned",
        f"The star moves between channels, by up to {np.hypot(*np.ptp(shifts, axis=0)):.2f} "
        "pixels, so they were aligned. Its usual place was kept, and is taken as the centre.",
    )
    return list(map(Alignment, scales * shifts[:, 0], scales * shifts[:, 1], scales))


def check_psf_fluxes(channels: Channels) -> None:
    """Warn if the PSFs' fluxes do not follow those of the frames from channel to channel.

    Against the star, speckles fade about as 1 / λ², or not at all where diffraction causes them.
    """
    fluxes = channels.gains * [_core_flux(template) for template in channels.templates]
    x, y = -np.log(channels.zooms), np.log(np.maximum(fluxes, 1e-300))
    if len(x) < 2:
        return
    slope = np.sum((x - x.mean()) * y) / max(np.sum((x - x.mean()) ** 2), 1e-12)
    off = y - np.clip(slope, *_SPECKLE_POWERS) * x
    if np.ptp(off) > _MOST_FLUX_SPREAD:
        high, low = np.flatnonzero(channels.given)[[off.argmax(), off.argmin()]]
        notify(
            "psf_channel_fluxes",
            f"The PSF looks wrong: against the frames it is {np.exp(np.ptp(off)):.2f} times as "
            f"bright in channel {high} as in channel {low}, counting from 0. A spectrum will be "
            "off by that. Check the order of the PSFs, and each channel's psf_scaling.",
        )


def _core_flux(template: Template) -> float:
    return float(template.image[polar_grid(template.image.shape)[0] < 2 * template.fwhm].sum())


def rescale(
    channels: list[Frames], alignments: list[Alignment], shape: Shape
) -> tuple[Array, Array, Array]:
    """Return (channels, frames, y, x) on one scale and flux, each factor of flux, and each mask.

    Where a channel has no data, such as beyond its shrunken edge, it gets the mean of the others.
    One that shows no star has a factor of 0.
    """
    frames = np.empty((len(channels), len(channels[0].stars), *shape), dtype=np.float32)
    valid, means = np.empty((len(frames), *shape), dtype=bool), np.empty((len(frames), *shape))
    for k, (channel, alignment) in enumerate(zip(channels, alignments, strict=True)):
        single, mask = channel.images[0].astype(np.float32, copy=False), channel.usable
        frames[k], valid[k] = resample_masked(single, mask, shape, alignment)
        starlight = channel.without_sky().images.mean(axis=1, dtype=float)
        means[k] = resample_masked(starlight, mask, shape, alignment)[0][0]
    factors, offsets = _fluxes(means, np.min(valid, axis=0))
    valid[factors == 0] = False
    total = np.zeros(frames.shape[1:], dtype=np.float32)
    for own, has_data, factor, offset in zip(frames, valid, factors, offsets, strict=True):
        own -= np.float32(offset)
        own *= (factor * has_data).astype(np.float32)
        total += own
    total /= np.maximum(valid.sum(axis=0), 1)
    for own, has_data in zip(frames, valid, strict=True):
        np.copyto(own, total, where=~has_data)
    return frames, factors, valid


def rescaled_channels(
    templates: list[Template], scales: Array, factors: Array, given: Array
) -> Channels:
    """Return how a source appears after `rescale`. ``factors`` multiply the PSFs' flux."""
    bluest = templates[int(np.argmin(scales))]
    shrunk, peaks = [], []
    fwhm = float(np.median([t.fwhm for t in templates] / scales))
    for template, scale in zip(templates, scales, strict=True):
        image, covered = resample(template.image[None], bluest.image.shape, Alignment(zoom=scale))
        own = Template.from_image(image[0] * covered, fwhm)
        peaks.append(own.peak / bluest.peak)
        shrunk.append(Template(own.image / peaks[-1], fwhm, bluest.peak))
    return Channels(1 / scales, factors * peaks, tuple(shrunk), given)


def _fluxes(means: Array, valid: Array) -> tuple[Array, Array]:
    """Return the factor and the offset that bring each channel's pattern to the typical one."""
    if not valid.any():
        raise ValueError("No pixel has data in all channels. Check their masks, and widen roi.")
    spreads = np.maximum(means[:, valid].std(axis=1), 1e-300)
    typical = np.median(means / spreads[:, None, None], axis=0) * np.median(spreads)
    ratios, offsets, correlations = fit_flux(means, typical, valid)
    lacking = correlations < _LEAST_CORRELATION
    if lacking.mean() > 0.5:  # There is no pattern to go by.
        return np.median(spreads) / spreads, np.median(means[:, valid], axis=1)
    return np.where(lacking, 0.0, 1 / np.where(lacking, 1, ratios)), offsets
