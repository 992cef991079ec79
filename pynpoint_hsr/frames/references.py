"""A step of the preparation, for RDI: bring the reference stars to the target's grid and flux."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import ndimage

from ..core.notices import concerning, notify
from ..core.quantiles import median, thinned
from ..core.types import Array
from ..dataset.plan import Plan
from ..dataset.spectral import for_each_channel
from ..matching.rough import ROUGH_FRAMES, PlainFilter, rough_sky, spread_frames
from ..pixels.spikes import without_hits
from ..sky.source import Sky
from ..star.pattern import Alignment, find_alignment, fit_flux, resample_masked
from .frames import Frames
from .reading import ByChannel
from .reference_sources import remove_sources

# A frame that correlates less than this with the target's pattern shows no star of this instrument.
_LEAST_CORRELATION = 0.5
# A smaller shift or zoom than these is not corrected.
_LEAST_SHIFT_PX = 0.08
_LEAST_ZOOM = 0.015
# Nor is one that leaves over this share of the misfit.
_MOST_LEFT = 0.6
# Medians are taken over at most this many frames of a star.
_MEDIAN_FRAMES = 200


def match_references(channels: ByChannel, plan: Plan) -> ByChannel:
    """Match each reference star to the target's starlight, and remove its companions."""
    if not plan.data.references[0]:
        return channels
    shapes = [tuple(cube.shape[1:]) for cube in plan.data.references[0]]
    for number, (height, width) in enumerate(shapes, 1):
        if (height, width) != plan.data.shape:
            with concerning(f"Reference {number}"):
                notify(
                    "reference_resized",
                    f"Its frames have {width} x {height} pixels, unlike the target's, and were "
                    "cropped or padded round their centre.",
                )
    count = len(plan.data.cubes)
    channels = _in_all_channels(_match_stars, channels, count)
    channels = _in_all_channels(_clean_stars, channels, count)
    if count == 1:  # The channels of an IFS cube must all list the same sources.
        channels = {k: [_with_fainter_sky(*stars), *stars[1:]] for k, stars in channels.items()}
    if any(len(star.stars) for star in next(iter(channels.values()))[1:]):
        return channels
    return {  # None is left, so this is an ADI sequence.
        k: [target.cropped_for(plan.search_settings(target.fwhm, False)), *others]
        for k, (target, *others) in channels.items()
    }


def _in_all_channels(
    step: Callable[[list[Frames]], list[Frames]], channels: ByChannel, count: int
) -> ByChannel:
    """Apply a step. A reference frame that it drops in one channel is dropped in all."""
    channels = for_each_channel(step, channels, count)
    by_star = zip(*(stars[1:] for stars in channels.values()), strict=True)
    kept = [np.all([np.array(star.references)[:, 2] for star in own], axis=0) for own in by_star]
    return {k: [own[0], *map(Frames.keeping, own[1:], kept)] for k, own in channels.items()}


def _match_stars(stars: list[Frames]) -> list[Frames]:
    target, matched = stars[0], stars[:1]
    pattern = np.where(target.usable, median(target.starlight(_MEDIAN_FRAMES)), np.nan)
    for number, star in enumerate(stars[1:], 1):
        with concerning(f"Reference {number}"):
            matched.append(_match_star(star, pattern, target))
    return matched


def _with_fainter_sky(target: Frames, *references: Frames) -> Frames:
    """Fit the rough sky again, now that the references take the star's pattern off the frames."""
    if not (
        others := [median(thinned(s.images[0], ROUGH_FRAMES)) for s in references if len(s.stars)]
    ):
        return target
    numbers, pattern = spread_frames(target.parang), median(np.array(others))
    frames, imaging = (
        without_hits(target.target[numbers]) - pattern,
        target.imaging.selected(numbers),
    )
    sky, known = rough_sky(frames, imaging) or Sky(), len(target.sky.sources)
    if len(sky.sources) > known:
        sky = PlainFilter(frames, imaging).steady(sky)
    return replace(target, sky=sky) if len(sky.sources) > known else target


def _clean_stars(stars: list[Frames]) -> list[Frames]:
    target, others = stars[0], [star.images[0] for star in stars[1:]]
    remove_sources(others, target.starlight(_MEDIAN_FRAMES), target)
    return stars


def _match_star(star: Frames, pattern: Array, target: Frames) -> Frames:
    """Return the frames that correlate with the pattern, on its grid and at its flux.

    Where the star has no data, they hold the pattern.
    """
    frames, valid, fwhm = star.images[0], star.usable, target.fwhm
    if not len(frames):
        return star
    image = np.where(valid, median(thinned(frames, _MEDIAN_FRAMES)), np.nan)
    alignment = _alignment(image, pattern, fwhm)
    if alignment != Alignment() or frames.shape[1:] != pattern.shape:
        frames, valid = resample_masked(frames, valid, pattern.shape, alignment)
    valid = ndimage.binary_erosion(valid, border_value=1) if alignment != Alignment() else valid
    valid, pattern = valid & target.usable, np.nan_to_num(pattern)
    if valid.sum() < 4 * fwhm**2:
        raise ValueError("It has no data where the target has. Check its size and its mask.")

    ratio, offset, correlation = fit_flux(frames, pattern, valid)
    good = correlation >= _LEAST_CORRELATION
    if not good.all():
        notify(
            "reference_unlike",
            f"{np.sum(~good)} of its {len(good)} frames do not show the target's pattern well "
            "enough, and were left out. Check their filter, coronagraph and reduction, and the "
            "target for a bright companion.",
            count=int(np.sum(~good)),
        )
    matched = np.empty((good.sum(), *pattern.shape), dtype=np.float32)
    for frame, k in zip(matched, np.flatnonzero(good), strict=True):
        frame[:] = np.where(valid, (frames[k] - offset[k]) / ratio[k], pattern)
    rows = np.array(star.references)
    rows[rows[:, 2] > 0, 1:] = np.column_stack([np.sqrt(1 - correlation.clip(0, 1) ** 2), good])
    return replace(star, images=matched[None], stars=star.stars[good], references=rows)


def _alignment(image: Array, pattern: Array, fwhm: float) -> Alignment:
    """Return the offset and zoom that are to be undone, if the match clearly gains by that."""
    found, left = find_alignment(image, pattern, fwhm)
    shifted, zoomed = np.hypot(*found[:2]) > _LEAST_SHIFT_PX, abs(found.zoom - 1) > _LEAST_ZOOM
    if left > _MOST_LEFT or not (shifted or zoomed):
        return Alignment()
    if shifted:
        form = "+.1f" if np.hypot(*found[:2]) > 0.3 else "+.2f"
        notify(
            "reference_moved",
            f"Its star lies {found.dx:{form}} pixels in x and {found.dy:{form}} in y from the "
            "target's, and was moved there.",
            dx=float(found.dx),
            dy=float(found.dy),
        )
    if zoomed:
        notify(
            "reference_resampled",
            f"Its pattern is {found.zoom:.2f} times as large as the target's, and was resampled. "
            "Check its pixel scale and its filter.",
            zoom=float(found.zoom),
        )
    return found if zoomed else found._replace(zoom=1.0)
