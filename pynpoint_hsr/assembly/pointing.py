"""Correct headers that only say where the star was meant to be, by what the frames show.

Each star at each roll is one view, whose symmetry gives an offset from the header. A bright
companion misleads a view, but it belongs to one star and moves between the rolls. So an offset
counts only if another view has it too.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..core.notices import notify
from ..core.quantiles import thinned
from ..core.types import Array
from ..readers.protocol import Description, Fact, FrameFile, Pointing
from .dithers import shared_pattern
from .located import mean_image
from .matching import SYMMETRY_ERROR_PX, evened_around, symmetry
from .pixels import background_to_subtract

# A view bears the header out if it is nearly as symmetric there, by this share, as anywhere.
_NEARLY_BEST = 0.9
# Two views agree within this distance. A roll of 10 degrees moves a companion at 3 pixels further.
_SAME_OFFSET_PX = 0.5
# The radius that is examined, in λ/D. It holds NIRCam's outer rays, which tell its lobes apart.
_PATTERN_RADIUS = 22.0
_FILES_PER_VIEW = 5


def with_true_centres(found: Description) -> Description:
    """Return the description with each file's ``center`` where the frames show the star."""
    if not isinstance(found.star, Pointing):
        return found
    stars = [found.frames, *found.references.values()]
    views = [_offsets_of_views(files, found.star.resolution) for files in stars]
    if (common := _agreed(np.concatenate(views))) is None:
        return found
    # One offset for all keeps the stars aligned, so a star gets its own only if that differs.
    offsets = [
        own if own is not None and np.linalg.norm(own - common) > 2 * SYMMETRY_ERROR_PX else common
        for own in map(_agreed, views)
    ]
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


def _offsets_of_views(files: Sequence[FrameFile], resolution: float) -> Array:
    """Return a star's (x, y) from the headers' place, at each of its rolls. A hit is exactly 0."""
    rolls, offsets = np.rint([np.mean(np.asarray(file.angles)) for file in files]), []
    for roll in np.unique(rolls):
        chosen = thinned(np.flatnonzero(rolls == roll), _FILES_PER_VIEW)
        match = symmetry(shared_pattern([_stamp(files[k], resolution) for k in chosen]), resolution)
        if match.scores.any():
            offsets.append(match.best * (match.central < _NEARLY_BEST))
    return np.reshape(offsets, (-1, 2))


def _stamp(file: FrameFile, resolution: float) -> Array:
    """Return the star's light, with the header's place at the middle."""
    sky = background_to_subtract(file)
    image = mean_image(file, 1) - (0 if sky is None else sky)
    return evened_around(image, np.asarray(file.center), _PATTERN_RADIUS * resolution)


def _agreed(offsets: Array) -> Array | None:
    """Return the mean of the largest group of like offsets, or None if no two are alike."""
    offsets = offsets[np.argsort(np.hypot(*offsets.T))]  # so that the header wins a tie
    alike = np.linalg.norm(offsets[:, None] - offsets, axis=2) < _SAME_OFFSET_PX
    group = max((offsets[row] for row in alike), key=len, default=offsets)
    if len(group) < 2:
        return None
    mean = group.mean(axis=0)
    return mean * (np.hypot(*mean) >= _SAME_OFFSET_PX)  # Any closer, the header is as good.


def _moved(files: Sequence[FrameFile], offset: Array) -> list[FrameFile]:
    return [replace(file, center=(offset + file.center).tolist()) for file in files]
