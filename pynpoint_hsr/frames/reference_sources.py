"""Find the companions and disks of a reference star, and subtract them from its frames."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..core.few import FEW_FRAMES
from ..core.geometry import polar_grid, to_polar
from ..core.masks import smooth
from ..core.notices import concerning, notify
from ..core.types import Array
from ..matching.rough import ROUGH_ERROR, spread_frames
from ..matching.significance import highest_nearby
from ..pixels.spikes import without_spikes
from ..star.pattern import flux_weights, scatter_map
from .frames import Frames

# A source must reach the first number of σ. It is subtracted out to where it falls to the second.
# Speckles have an exponential tail, so the first rises by the logarithm of the number of stars.
_FOUND_FROM, _REACHES_TO = 8.0, 2.0
# In a few frames short-lived speckles do not average out, and reach higher.
_FOUND_IN_FEW = 11.0
# A star's frames are examined in this many runs, since its companions may turn with its sky.
_RUNS = 4
# A companion keeps its separation and its flux, and a short-lived speckle does not. So its ring
# must have this share of its peak in every run. From this many σ it is no speckle in any case.
_STEADY, _NO_SPECKLE = 0.4, 20.0
# Pixels from this many σ are masked when the star is fitted with the other stars' frames.
_MASKED_FROM = 4.5
# A planet of the target shows as a dip, with positive side lobes of up to this share of its depth.
_SIDE_LOBE = 0.8
_MOST_PREDICTORS, _ROUNDS = 30, 3
# In FWHM: the blur before sources are sought, and the soft edge of what is subtracted.
_BLUR, _MARGIN = 0.35, 0.6


class _Excess(NamedTuple):
    """An image less its best fit by other stars, the same blurred, and that over its noise."""

    sharp: Array
    blurred: Array
    sigma: Array


def remove_sources(stars: Sequence[Array], target: Array, observation: Frames) -> None:
    """Take out of each star's frames, in place, the light that no other star's can explain.

    ``target`` has frames of the target. Its planets show as dips, and are ignored.
    """
    usable, fwhm, pattern = observation.usable, observation.fwhm, target.mean(axis=0, dtype=float)
    each = _MOST_PREDICTORS // len(stars)
    # Subtracting the target's sky may leave a hole this deep, which would pass for a star's light.
    imaging = observation.imaging.selected(spread_frames(observation.parang))
    light = imaging.render(observation.sky.sources)[0].max(axis=0)
    hole = ROUGH_ERROR * highest_nearby(light, 2 * fwhm)

    def predictors(frames: Array) -> Array:
        means = np.array([run.mean(axis=0) for run in _runs(frames, each)])
        return means.reshape(-1, *usable.shape)

    of_target, of_stars = predictors(target), [predictors(frames) for frames in stars]
    for k, frames in enumerate(stars):
        if not len(frames):
            continue
        others = (of_stars[k + 1 :] + of_stars[:k])[:_MOST_PREDICTORS]
        # Another star's cosmic ray, fitted with a negative weight, would pass for this one's light.
        library = without_spikes(np.concatenate([of_target, *others]), fwhm, usable)
        least = _FOUND_FROM if len(frames) >= FEW_FRAMES else _FOUND_IN_FEW
        with concerning(f"Reference {k + 1}"):
            _remove_from(frames, library, pattern, hole, least + np.log(len(stars)), observation)
        of_stars[k] = predictors(frames)


def _remove_from(
    frames: Array, library: Array, pattern: Array, hole: Array, least: float, observation: Frames
) -> None:
    """Subtract what a fit by the ``library`` leaves of one star, where that reaches ``least`` σ."""
    usable, fwhm = observation.usable, observation.fwhm
    strongest, area = (0.0, 0, 0), np.zeros(usable.shape, dtype=bool)
    own = _runs(frames, _RUNS)
    fits = [_excess(run.mean(axis=0, dtype=float), library, pattern, observation) for run in own]
    most = np.min([_ring_maximum(fit.blurred, 1) for fit in fits], axis=0) / _STEADY
    # In the star's core, a ring round the target would pass for light of this star.
    apart = polar_grid(usable.shape)[0] > fwhm
    for k, run in enumerate([*own, frames] if len(frames) > 1 else own):
        if k == len(own):  # The mean of all frames shows fainter sources.
            fits.append(_excess(frames.mean(axis=0, dtype=float), library, pattern, observation))
        excess, blurred, sigma = fits[k]
        lobes = _SIDE_LOBE * _ring_maximum(-sigma, round(2 * fwhm))
        steady = (_ring_maximum(blurred, 1) <= most) | (sigma > _NO_SPECKLE)
        found = _grown(
            apart & steady & (blurred > hole) & (sigma > np.maximum(least, lobes)), sigma
        )
        if found.any():
            edge = np.clip(1.5 - ndimage.distance_transform_edt(~found) / (_MARGIN * fwhm), 0, 1)
            run -= (excess * edge).astype(run.dtype)
            row, column = np.unravel_index(np.argmax(np.where(found, excess, -np.inf)), found.shape)
            strongest, area = max(strongest, (sigma.max(), int(row), int(column))), area | found
    if area.any():
        separation, angle = to_polar(strongest[2], strongest[1], usable.shape)
        notify(
            "reference_cleaned",
            "It has light of its own, such as a companion, a disk, a cosmic ray or a bright "
            f"speckle, brightest {separation:.0f} pixels from the star at {angle:.0f} degrees in "
            f"its frames. That was taken out of {area.sum()} pixels, where it is now a poorer "
            "reference.",
            separation=float(separation),
            angle=float(angle),
        )


def _runs(frames: Array, count: int) -> list[Array]:
    return np.array_split(frames, min(max(count, 1), len(frames))) if len(frames) else []


def _excess(image: Array, library: Array, pattern: Array, observation: Frames) -> _Excess:
    usable, fwhm = observation.usable, observation.fwhm
    design = np.vstack([library.reshape(len(library), -1), np.ones(image.size)]).T
    weights, masked = flux_weights(pattern, usable), np.zeros(image.shape, dtype=bool)
    for _ in range(_ROUNDS):
        own = (weights * ~ndimage.binary_dilation(masked, iterations=round(fwhm))).ravel()
        weighted = design * own[:, None]
        norms = np.maximum(np.linalg.norm(weighted, axis=0), 1e-300)
        weighted /= norms
        fit = np.linalg.lstsq(weighted.T @ weighted, weighted.T @ (image.ravel() * own), 1e-12)[0]
        excess = np.where(usable, image - (design @ (fit / norms)).reshape(image.shape), 0.0)
        blurred = smooth(excess, usable, _BLUR * fwhm)
        sigma = blurred / scatter_map(blurred[None], pattern, usable, fwhm)
        masked = _grown(np.abs(sigma) > _MASKED_FROM, np.abs(sigma))
        if not masked.any():
            break
    return _Excess(excess, blurred, sigma)


def _ring_maximum(image: Array, reach: int) -> Array:
    """Return, at each pixel, the highest value within ``reach`` pixels of its separation."""
    rings = np.rint(polar_grid(image.shape)[0]).astype(int)
    highest = np.asarray(ndimage.maximum(image, rings, np.arange(rings.max() + 1)))
    return ndimage.maximum_filter1d(highest, 2 * reach + 1)[rings]


def _grown(seeds: Array, sigma: Array) -> Array:
    return ndimage.binary_propagation(seeds, mask=sigma > _REACHES_TO)
