"""Correct headers that only say where the star was meant to be, by what the frames show.

Each star at each roll is one view, whose symmetry gives an offset from the header. A bright
companion misleads a view, but it belongs to one star and moves between the rolls. So an offset
counts only if another view has it too.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import numpy as np

from ..core.notices import notify
from ..core.quantiles import thinned
from ..core.types import Array
from ..readers.protocol import Description, Fact, FrameFile, Pointing
from ..star.overlap import SYMMETRY_ERROR_PX, Match, symmetry
from .dithers import shared_pattern
from .located import mean_image
from .pixels import background_to_subtract, evened_around


class _Agreement(NamedTuple):
    """When views count as one finding.

    A view bears the header out if the symmetry there has ``least_share`` of its best. Two views
    agree if their offsets lie within ``distance_px``.
    """

    least_share: float
    distance_px: float


# Stars differ a little in their pointing. NIRCam's fringes, 2 pixels off, reach a share of 0.85.
_AMONG_STARS = _Agreement(least_share=0.9, distance_px=0.5)
# One companion can mislead both rolls of a star, so they need more to overrule the header alone.
_AMONG_ROLLS = _Agreement(least_share=0.5, distance_px=0.2)
# The frames do no better than a header that is this close.
_LEAST_OFFSET_PX = 0.5
_FILES_PER_VIEW = 5


def with_true_centres(found: Description) -> Description:
    """Return the description with each file's ``center`` where the frames show the star."""
    if not isinstance(found.star, Pointing):
        return found
    stars = [found.frames, *found.references.values()]
    views = [_views(files, found.star) for files in stars]
    common = _agreed(list(chain(*views)), _AMONG_STARS if len(stars) > 1 else _AMONG_ROLLS)
    if common is None:
        return found
    offsets = [_offset_of_star(own, common) for own in views]
    target, *references = map(_moved, stars, offsets)
    found = replace(
        found,
        frames=target,
        references=dict(zip(found.references, references, strict=True)),
        advice={name: notice for name, notice in found.advice.items() if name != "center"},
    )
    if not offsets[0].any():
        return replace(found, center_origin=f"{found.center_origin}, which the frames bear out")
    x, y = np.transpose([np.asarray(file.center) for file in target]).tolist()
    notify(
        "star_located",
        f"The star is {np.hypot(*offsets[0]):.1f} pixels from where the headers put it, so the "
        f"frames' own centre of symmetry was used. In {target[0].image.path.name} it is x = "
        f"{x[0]:.1f}, y = {y[0]:.1f}, counting from 0. To overrule that, give --center X Y.",
        x=x,
        y=y,
    )
    origin = "the symmetry of the star's pattern"
    error = {"center_error": Fact(SYMMETRY_ERROR_PX, origin)}
    return replace(found, center_origin=origin, facts={**found.facts, **error})


def _views(files: Sequence[FrameFile], star: Pointing) -> list[Match]:
    """Return a star's symmetry about places from the headers' one, at each of its rolls."""
    rolls, views = np.rint([np.mean(np.asarray(file.angles)) for file in files]), []
    for roll in np.unique(rolls):
        chosen = thinned(np.flatnonzero(rolls == roll), _FILES_PER_VIEW)
        pattern = shared_pattern([_stamp(files[k], star.radius) for k in chosen])
        views.append(symmetry(pattern, star.resolution))
    return [view for view in views if view.scores.any()]


def _stamp(file: FrameFile, radius: float) -> Array:
    """Return the star's light, with the header's place at the middle."""
    sky = background_to_subtract(file)
    image = mean_image(file, 1) - (0 if sky is None else sky)
    return evened_around(image, np.asarray(file.center), radius)


def _offset_of_star(views: Sequence[Match], common: Array) -> Array:
    """Return the ``common`` offset, which keeps the stars aligned, unless a star shows another."""
    if views and all(view.central >= _AMONG_STARS.least_share for view in views):
        return np.zeros(2)
    own = _agreed(views, _AMONG_ROLLS)
    differs = own is not None and own.any() and math.dist(own, common) >= _LEAST_OFFSET_PX
    return np.asarray(own) if differs else common


def _agreed(views: Sequence[Match], rule: _Agreement) -> Array | None:
    """Return the mean (x, y) of the largest group of views that agree, or None if no two do."""
    offsets = [view.best * (view.central < rule.least_share) for view in views]
    offsets.sort(key=lambda offset: math.hypot(*offset))  # so that the header wins a tie
    groups = [[b for b in offsets if math.dist(a, b) < rule.distance_px] for a in offsets]
    if len(group := max(groups, key=len, default=[])) < 2:
        return None
    mean = np.mean(group, axis=0)
    return mean * (math.hypot(*mean) >= _LEAST_OFFSET_PX)


def _moved(files: Sequence[FrameFile], offset: Array) -> list[FrameFile]:
    return [replace(file, center=(offset + file.center).tolist()) for file in files]
