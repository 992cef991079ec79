"""The first steps of the preparation: read every cube, fit its star and its sky, and correct it."""

from dataclasses import replace
from itertools import compress

import numpy as np

from ..core.notices import concerning, listing, notify
from ..core.quantiles import median, thinned
from ..core.types import Array
from ..dataset.plan import Plan
from ..dataset.spectral import for_each_channel
from ..pixels.loading import RawFrames, bin_frames, examined_again, left_clipped, read_frames
from ..sky.imaging import NO_WEIGHT, Imaging
from .centring import check_centring
from .correction import Corrector
from .frames import Frames
from .reference_copies import copied_frames
from .registration import StarAndSky, fit_channels, report_track

#: By the number of each channel that is in use: the target's frames, then each reference star's.
ByChannel = dict[int, list[Frames]]
# Light that one of this many reference stars shows too is no source of the rough sky.
_REFERENCES_SEEN = 3
# Where the sky gives this share of a saturated pixel's light, it is taken to have saturated it.
_BY_SKY = 0.2
# Its light is drawn in at most this many of the frames that lose values.
_FRAMES_DRAWN = 200


def read_stars(plan: Plan, block: int) -> ByChannel:
    """Take each star's frames through their own steps. A plain cube has one channel."""
    count = len(plan.data.cubes)
    cubes = for_each_channel(lambda k: _read(plan, k, block), {k: k for k in plan.templates}, count)
    cubes = dict(zip(cubes, _fitted(list(cubes.values())), strict=True))
    # A frame that one channel lacks is left out of all.
    blank = np.any([own[0].raw.damage.blank for own in cubes.values()], axis=0)
    independent = _independent_frames(next(iter(cubes.values())))

    def correct(stars: list[StarAndSky]) -> list[Frames]:
        target = _target(stars[0], blank, plan)
        others = zip(stars[1:], independent, range(1, len(stars)), strict=True)
        return [target, *(_reference(*own, target) for own in others)]

    channels = for_each_channel(correct, cubes, count)
    check_centring([stars[0] for stars in channels.values()], plan.data)
    return channels


def _read(plan: Plan, channel: int, block: int) -> list[StarAndSky]:
    """Read the part of a channel's cubes that the settings reach, and correct its bad pixels."""
    data, template = plan.data, plan.templates[channel]
    fwhm, settings = template.fwhm, plan.search_settings(template.fwhm, bool(data.references[0]))

    def described(raw: RawFrames, parang: Array, smear: Array | None) -> StarAndSky:
        damage, gain = raw.damage, data.scalings[channel]
        imaging = Imaging.of(parang, smear, template, gain, damage.usable.shape)
        imaging = replace(imaging, usable=damage.usable, interpolated=damage.isolated)
        return StarAndSky.empty(raw, replace(imaging.losing(damage.lost), mask=data.mask))

    target = read_frames(data.cubes[channel], settings.reach(fwhm), settings.binning, block, fwhm)
    if len(data.cubes) > 1 and target.damage.blank.mean() > 0.5:
        raise ValueError("Most of its frames are blank.")
    stars = [described(target, data.parang - data.extra_rot, data.smear)]
    for number, cube in enumerate(data.references[channel], 1):
        with concerning(f"Reference {number}"):
            # Twice the target's crop, since a reference may have to be shifted or resampled.
            raw = read_frames(cube, max(target.damage.dead.shape), 1, block, fwhm)
        stars.append(described(raw, np.zeros(cube.shape[0]), None))
    return stars


def _fitted(channels: list[list[StarAndSky]]) -> list[list[StarAndSky]]:
    """Measure the shift and the flux of every frame, and say what will be corrected."""
    middle, by_star = len(channels) // 2, []
    others = [median(own.raw.some(5)) for own in channels[middle][1 : 1 + _REFERENCES_SEEN]]
    for number, cubes in enumerate(zip(*channels, strict=True)):
        by_star.append(fit_channels(cubes, None if number else others))
        with concerning(f"Reference {number}" if number else ""):
            report_track(by_star[-1][middle].track, cubes[0].raw.damage.blank, not number)
    return list(map(list, zip(*by_star, strict=True)))


def _independent_frames(cubes: list[StarAndSky]) -> list[Array]:
    """Return the mask of each reference star's frames that are no copies of the target's."""
    target, *stars = (cube.raw for cube in cubes)
    copies = copied_frames(stars, target, cubes[0].imaging.template.fwhm)
    if stars and all(np.all(own | s.damage.blank) for own, s in zip(copies, stars, strict=True)):
        raise ValueError(
            "Reference 1: These are the target's own frames. Give frames of another star, or none."
        )
    for number, own in enumerate(copies, 1):
        if own.any():
            with concerning(f"Reference {number}"):
                notify(
                    "reference_copies",
                    f"{own.sum()} of its frames are copies of the target's, which would subtract "
                    f"its planets, and were left out ({listing(np.flatnonzero(own))}).",
                )
    return [~own for own in copies]


def _with_clipped_speckles(cube: StarAndSky) -> StarAndSky:
    """Leave the values clipped that the star itself saturates, and no source of the sky."""
    damage, imaging = cube.raw.damage, cube.imaging
    if not len(imaging.lost):
        return cube
    numbers = thinned(np.unique(damage.lost[:, 0]), _FRAMES_DRAWN)
    whole = imaging.without_losses().selected(numbers)
    sky = whole.render(cube.sky.sources)[0].max(axis=0)
    by_star = (damage.highest >= damage.full) & (sky < _BY_SKY * damage.full)
    lost = imaging.lost.copy()
    lost[by_star[*imaging.lost_places()[1:]], NO_WEIGHT] = 0
    return replace(cube, raw=left_clipped(cube.raw, by_star), imaging=replace(imaging, lost=lost))


def _target(cube: StarAndSky, blank: Array, plan: Plan) -> Frames:
    """Align, scale and bin the target's frames."""
    data, track, kept = plan.data, cube.track, ~blank & ~cube.track.too_faint
    settings = plan.search_settings(cube.imaging.template.fwhm, bool(data.references[0]))
    cube = _with_clipped_speckles(cube)
    correct = Corrector(cube) if track.corrects else None
    binned = bin_frames(cube.raw, kept, settings.binning, data.parang, correct)
    table = binned.bin(np.reshape(list(data.conditions.values()), (-1, len(kept))).T)
    varies = np.ptp(table, axis=0) > 1e-12 * np.abs(table).max(axis=0)
    for name in compress(data.conditions, ~varies):
        notify("constant_condition", f"The condition '{name}' is constant, and was dropped.")
    star = np.column_stack([track.shifts[:, ::-1], track.fluxes])
    star[blank | (not track.measured)] = np.nan
    frames = Frames(
        images=binned.data[None],
        sky=cube.sky,
        stars=np.zeros(len(binned.data), dtype=int),
        imaging=cube.imaging.averaged(binned.bins),
        settings=settings,
        adi_radii=plan.search_settings(cube.imaging.template.fwhm, False).radii,
        pixscale=data.pixscale,
        full_shape=data.shape,
        conditions=table[:, varies],
        condition_names=tuple(compress(data.conditions, varies)),
        star=star,
        strehl_error=cube.strehl_error,
    )
    if not frames.region.any():
        raise ValueError("The region holds no pixel with data. Widen roi, or check the mask.")
    return frames


def _reference(cube: StarAndSky, wanted: Array, number: int, target: Frames) -> Frames:
    """Align the ``wanted`` frames of a reference star."""
    cube = _with_clipped_speckles(replace(cube, raw=examined_again(cube.raw, wanted, target.fwhm)))
    shown = ~cube.raw.damage.blank
    aligned = bin_frames(cube.raw, shown, correct=Corrector(cube) if cube.track.moves else None)
    frames = replace(
        target,
        images=aligned.data[None],
        stars=np.full(len(aligned.data), number),
        imaging=replace(cube.imaging, usable=aligned.usable),
        references=np.column_stack([np.full(len(shown), number), wanted, shown]).astype(float),
    )
    return frames.keeping(wanted)
