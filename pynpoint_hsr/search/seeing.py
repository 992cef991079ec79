"""How the PSF changes from sample to sample, as far as the brightest sources of the sky show it.

The seeing dims and swells all sources of a frame alike, and jitter or a wrong centre moves them. A
hundredth of a binary outshines a planet, and the noise model would carry it across the star. So
each sample's PSF gets an amount of each of a few shapes. That of the PSF itself is its gain.
"""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from ..core.geometry import polar_grid, to_xy
from ..core.profiles import by_ring
from ..core.quantiles import thinned
from ..core.types import Array
from ..matching.paths import Paths
from ..psf.template import Template
from ..sky.source import Sky, Source
from ..star.tracking import fine_structure, slopes

# The fit reaches this far beyond the sources' lobes.
_REACH_IN_FWHM = 3.0
# The σ of the blur that stands for the halo into which bad seeing scatters a source's light.
_HALO_IN_FWHM = 2.0
# The star's pattern holds a part of the changes, so the two are fitted in turns, this often.
_ROUNDS = 8
# The fit is used if some shape has this many times the power that speckles give it. Chance gave up
# to 13 on simulated nights.
_OVER_SPECKLES = 16.0
#: Sources whose mean shape departs by more than this share of their power are no point sources.
MOST_OF_SHAPE = 0.02
# A sample keeps at least this share of the usual Strehl ratio, since 0 stands for a reference.
_LEAST_STREHL = 0.1
# The noise of a ring is measured in at most this many samples. That is for speed.
_SAMPLES_FOR_NOISE = 12
# The indices among the `_shapes` of the PSF itself, of its slopes in y and x and its curvatures.
_GAIN = 0
_SHIFT = slice(1, 3)
_CURVATURES = slice(3, 6)


def remove_seeing(
    images: Array, paths: Paths, sky: Sky, brightest: list[Source]
) -> tuple[Paths, Sky]:
    """Subtract the changes that its ``brightest`` sources show, in place, from samples less a sky.

    Returns the paths with each sample's Strehl ratio, and the sky as it is in the mean.
    """
    near = (paths.distance(brightest) < _REACH_IN_FWHM * paths.fwhm) & paths.usable
    own = np.flatnonzero(paths.shows_sky)
    shapes = np.stack([_shapes(template) for template in paths.channels.templates], axis=1)
    # The fit goes by fine structure, since the star's own halo changes with the seeing too.
    terms, probes = (
        np.stack([paths.signal_with(psfs, brightest)[:, near][own] for psfs in each], axis=1)
        for each in (shapes, [fine_structure(psfs, paths.template.fwhm) for psfs in shapes])
    )
    squares = np.mean(images[thinned(own, _SAMPLES_FOR_NOISE)] ** 2, axis=0)
    probes /= np.maximum(by_ring(np.median, squares, paths.usable, width=paths.fwhm), 1e-12)[near]
    amounts = _amounts(terms, probes, _with_empty_places(images, near)[own])
    if amounts is None:
        return paths, sky
    amounts[:, _GAIN] = np.maximum(amounts[:, _GAIN], _LEAST_STREHL - 1)
    for psfs, amount in zip(shapes, amounts.T.astype(np.float32), strict=True):
        images[own] -= amount[:, None, None] * paths.signal_with(psfs, sky.sources)[own]
    by_frame = amounts.reshape(len(paths.channels), -1, len(shapes)).mean(axis=0)
    return _as_in_the_mean(paths, sky, by_frame, shapes[:, 0].sum(axis=(1, 2)))


def _shapes(template: Template) -> Array:
    """Return the PSF, its slopes, its curvatures and its halo, each less what earlier ones hold."""
    psf = template.image
    down, across = slopes(psf)
    halo = ndimage.gaussian_filter(psf, _HALO_IN_FWHM * template.fwhm, mode="constant")
    shapes = np.array([psf, down, across, *slopes(down), slopes(across)[1], halo])
    root = np.linalg.qr(fine_structure(shapes, template.fwhm).reshape(len(shapes), -1).T).R
    return np.tensordot(np.linalg.inv(root / root.diagonal()[:, None]).T, shapes, 1)


def _with_empty_places(images: Array, near: Array) -> Array:
    """Return (samples, pixels, 3): a mask's values, and those a quarter turn to either side."""
    separation, angle = (own[near, None] for own in polar_grid(near.shape))
    x, y = np.rint(to_xy(separation, angle + np.array([0, 90, -90]), near.shape)).astype(int)
    return images[:, y.clip(0, near.shape[0] - 1), x.clip(0, near.shape[1] - 1)]


def _amounts(terms: Array, probes: Array, values: Array) -> Array | None:
    """Return the (samples, shapes) amounts at the sources, or None if they are not to be used.

    ``terms`` is the (samples, shapes, pixels) light of the sources drawn with each shape, and
    ``probes`` its fine structure over the noise. In each sample, the amounts a solve
    probes · (values − star's pattern − a · terms) = 0. Index 0 of the last axis of ``values`` is at
    the sources, and the others are empty places.

    The fit also takes some speckles, which then no longer predict their twins across the star. So
    the sources must depart from the PSF by clearly more than the empty places do.
    """
    overlaps, fitted = (probes @ terms.swapaxes(1, 2)).astype(float), np.zeros_like(values)
    power = np.maximum(overlaps.diagonal(axis1=1, axis2=2), 1e-100)[:, :, None]
    scales = np.sqrt(power.mean(axis=0) * power.mean(axis=0).T)
    inverse = np.linalg.pinv(overlaps / scales, 1e-6) / scales
    for _ in range(_ROUNDS):
        amounts = inverse @ (probes @ (values - (values - fitted).mean(axis=0)))
        fitted = terms.swapaxes(1, 2) @ amounts.astype(np.float32)
    means = np.sum(amounts * power, axis=0) / power.sum(axis=0)
    change_of_shape = np.sum((means**2 * power)[:, _CURVATURES, 0]) / power[:, _GAIN].sum()
    means[_CURVATURES.start :] = 0  # A mean gain or shift is only an error of the sources' fit.
    squares = np.sum((amounts - means) ** 2 * power, axis=0)
    ratio = np.max(squares[:, 0] / (squares[:, 1:].mean(axis=1) + 1e-100))
    if ratio < _OVER_SPECKLES or change_of_shape > MOST_OF_SHAPE:
        return None
    # Wiener's filter, since a sample in which the sources are off the frame shows only noise.
    snr_squared = ratio * power[:, _GAIN] / power[:, _GAIN].mean()
    return amounts[:, :, 0] * snr_squared / (snr_squared + 1)


def _as_in_the_mean(paths: Paths, sky: Sky, amounts: Array, sums: Array) -> tuple[Paths, Sky]:
    """Give the sky the mean of (frames, shapes) amounts, and the paths the rest of the gain.

    ``sums`` is the light of each shape. A swollen source has more of that than its peak shows.
    """
    gains = 1 + amounts[:, _GAIN]
    flux = gains.mean() + amounts[:, _CURVATURES].mean(axis=0) @ sums[_CURVATURES] / sums[_GAIN]
    weights, sources = paths.weights.copy(), []
    weights[weights > 0] *= gains / flux
    for source in sky.sources:
        # As a complex number: outward, and against the position angle.
        turns = np.exp(1j * np.radians(source.angle - paths.own_parang))
        shift = -np.mean(amounts[:, _SHIFT] @ (1, 1j) * turns)
        moved = source.moved(np.array([shift.real, -shift.imag]))
        sources.append(moved._replace(flux=source.flux * flux))
    return replace(paths, weights=weights), replace(sky, sources=tuple(sources))
