"""Where the star is in each of its files: as the user, the headers, its spots or its halo say."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np

from ..core.notices import notify
from ..core.quantiles import thinned
from ..core.types import Array
from ..psf.repair import rough_star
from ..readers.folder import leave_out
from ..readers.protocol import Description, Fact, FrameFile, Spots, StarInFrames
from ..star.overlap import SYMMETRY_ERROR_PX, symmetry
from .centred import frame_numbers
from .dithers import PATTERN_RADIUS, Followed, follow_star
from .overrides import GIVEN, Overrides
from .pixels import evened_around, flagged_frames, window
from .spots import completed_spots, find_spots
from .star import CORE_ERROR_PX, PSF_SKY_RADIUS, core_centers

_FRAMES_AVERAGED = 15
# How well satellite spots give the centre. It is a cautious guess.
_SPOTS_ERROR_PX = 0.1
# A pattern has no centre if another point of symmetry reaches this share of the best one's score.
_RIVAL_SHARE = 0.8
# A core is not behind a mask if it is this many times as bright as the halo round it.
_CORE_OVER_HALO = 100.0
# A centre that the user gives is meant for a file whose star lies within this many λ/D of it.
_SAME_STAR = 1.0
# Frames whose centres stay within this many times their error have been aligned by a pipeline.
_ALIGNED = 3.0


@dataclass(frozen=True)
class Located:
    """Files, and for each the star's (channels, 2) and any (channels, spots, 2), as x and y.

    ``centers`` is None if they are not known. Their ``error`` is in pixels.
    """

    files: Sequence[FrameFile]
    centers: Sequence[Array] | None
    origin: str = ""
    error: float | None = None
    spots: Sequence[Array] | None = None


def locate(
    files: Sequence[FrameFile],
    found: Description,
    given: Overrides,
    resolutions: Array,
    is_target: bool = True,
) -> Located:
    """Find the star. ``resolutions`` is about λ/D in pixels, for each channel."""
    star, noted = found.star, all(file.center is not None for file in files)
    if isinstance(star, StarInFrames) and not star.only_likely and not noted:
        return _in_frames(files, star, given, is_target)
    spots, places, origin, error = None, None, found.center_origin, None
    if isinstance(star, Spots):
        files, spots = _spots(files, star, resolutions)
    if given.center is not None:
        places, origin = [np.array(given.xy())] * len(files), GIVEN
    elif spots is not None:
        places = [own.mean(axis=1) for own in spots]
        origin, error = "the satellite spots of each slice", _SPOTS_ERROR_PX
    elif noted:
        places = [np.array(file.center, dtype=float) for file in files]
    elif isinstance(star, StarInFrames):
        place, origin = _conventional(mean_image(files[0], len(resolutions)), star)
        places = [place] * len(files)
    if places is None:
        return Located(files, None)
    centers = [np.broadcast_to(place, (len(resolutions), 2)) for place in places]
    return Located(files, centers, origin, error, spots)


def is_dithered(found: Description) -> bool:
    """Return whether the target is to be found in its frames, and is at several places there."""
    if not isinstance(found.star, StarInFrames):
        return False
    followed = follow_star((mean_image(file, 1) for file in found.frames), found.star.resolution)
    return followed is not None and followed.dithered


def mean_image(file: FrameFile, n_channels: int) -> Array:
    """Return the mean of some frames of a file's middle channel."""
    numbers = thinned(frame_numbers(file, n_channels)[n_channels // 2], _FRAMES_AVERAGED)
    frames = np.array([flagged_frames(file, k, k + 1)[0] for k in numbers.tolist()], dtype=float)
    frames[frames == 0] = np.nan  # as some pipelines mark saturated pixels
    count = np.isfinite(frames).sum(axis=0)
    return np.nansum(frames, axis=0) / np.where(count, count, np.nan)


def _in_frames(
    files: Sequence[FrameFile], star: StarInFrames, given: Overrides, is_target: bool
) -> Located:
    """Measure the star's place in each file. A centre that is given fixes one of them."""
    xy = None if given.center is None else np.array(given.xy())
    followed = follow_star((mean_image(file, 1) for file in files), star.resolution)
    if followed is None:
        return Located(files, None if xy is None else [xy[None]] * len(files), GIVEN)
    if not followed.shown.all():
        lacking = compress(files, ~followed.shown)
        leave_out([file.image.path for file in lacking], "they do not show the star")
        files = list(compress(files, followed.shown))
    places, origin, error = _measured(files, followed, star)
    if xy is not None:
        apart = np.linalg.norm(places - xy, axis=1)
        # The first file is the one that a user looks at, unless the centre is clearly another's.
        meant = 0 if apart[0] < _SAME_STAR * star.resolution else np.argmin(apart)
        fits = apart[meant] < _SAME_STAR * star.resolution
        if fits or error is None or (is_target and not followed.dithered):
            places = xy + (places - places[meant]) * followed.dithered
            origin, error = GIVEN, None
        elif is_target:
            notify(
                "centre_not_used",
                f"The centre given, ({xy[0]:g}, {xy[1]:g}), is the star's place in none of the "
                "dithered files, so the measured places were used. Give its place in one of them, "
                "or none.",
            )
    elif error is None:
        return Located(files, None)
    if followed.dithered:
        (x, y), spread = places[0], float(np.ptp(places, axis=0).max())
        notify(
            "star_located",
            f"The star's place differs by up to {spread:.0f} pixels between the files, so each was "
            f"centred on its own. In {files[0].image.path.name} it is x = {x:.1f}, y = {y:.1f}, "
            f"from {origin}.",
            x=places[:, 0].tolist(),
            y=places[:, 1].tolist(),
        )
    return Located(files, list(places[:, None]), origin, error)


def _measured(
    files: Sequence[FrameFile], followed: Followed, star: StarInFrames
) -> tuple[Array, str, float | None]:
    """Return the star's (x, y) in each file, their origin, and their error: None if only rough."""
    if (centre := _center_of(followed.pattern, star.resolution)) is None:
        return followed.places, "", None
    places = followed.places + centre.value - len(followed.pattern) // 2
    origin, error = centre.origin, SYMMETRY_ERROR_PX
    if star.unsaturated or _outshines_halo(followed.pattern, centre.value, star.resolution):
        cores = core_centers((mean_image(file, 1) for file in files), places, star.resolution)
        # What saturation leaves of a core may be lopsided. Behind a Lyot mask, the halo may be.
        if cores is not None and (star.unsaturated or np.abs(cores - places).max() < 2 * error):
            places, origin, error = cores, "the star's core", CORE_ERROR_PX
    usual = places.mean(axis=0)
    if np.abs(places - usual).max() <= _ALIGNED * error and not followed.dithered:
        nearest = min(star.likely, key=lambda place: math.dist(place, usual))
        places[:] = nearest if np.abs(usual - nearest).max() < error else usual
    return places, origin, error


def _center_of(pattern: Array, resolution: float) -> Fact | None:
    """Return a pattern's point of symmetry. A lopsided one, as of an APP, must show a core."""
    match = symmetry(pattern, resolution)
    if match.rival < _RIVAL_SHARE:
        return Fact(len(pattern) // 2 + match.best, "the symmetry of the star's pattern")
    core = rough_star(np.sinh(pattern))
    is_clear = core.height > _CORE_OVER_HALO * np.nanmedian(np.abs(np.sinh(pattern)))
    return Fact(np.array([core.x, core.y]), "the brightest core") if is_clear else None


def _outshines_halo(pattern: Array, place: Array, resolution: float) -> bool:
    around = np.abs(np.sinh(window(pattern, place, PSF_SKY_RADIUS * resolution)[0]))
    around = around[np.isfinite(around)]
    return bool(around.size and around.max() > _CORE_OVER_HALO * np.median(around))


def _conventional(image: Array, star: StarInFrames) -> tuple[Array, str]:
    """Return that one of a pipeline's usual centres which the speckles show, or else the first."""
    usual, *others = np.array(star.likely, dtype=float)
    stamp = evened_around(image, usual, PATTERN_RADIUS * star.resolution)
    found = usual + symmetry(stamp, star.resolution).best
    for other in others:
        if math.dist(found, other) < min(SYMMETRY_ERROR_PX, math.dist(found, usual)):
            return other, "the pipeline's other convention, as the speckles show"
    return usual, "the pipeline's usual convention"


def _spots(
    files: Sequence[FrameFile], star: Spots, resolutions: Array
) -> tuple[Sequence[FrameFile], list[Array] | None]:
    """Return the files that show spots, and those. If most show none, all files and None."""

    def of(file: FrameFile) -> Array | None:
        frame_numbers(file, len(resolutions))
        noted = None if file.spots is None else completed_spots(np.asarray(file.spots), resolutions)
        if noted is not None or star.pattern is None:
            return noted
        cube = file.image.read(0, len(resolutions))
        return find_spots(cube, np.asarray(star.pattern), resolutions)

    spots = list(map(of, files))
    shown = [own is not None for own in spots]
    if sum(shown) <= len(files) / 2:
        return files, None
    if lacking := [f.image.path for f, own in zip(files, shown, strict=True) if not own]:
        leave_out(lacking, "they show no satellite spots")
    return list(compress(files, shown)), [own for own in spots if own is not None]
