"""Check that the star is at the centre, from the point symmetry of its light."""

from collections.abc import Sequence

import numpy as np

from ..core.geometry import center, central_window
from ..core.notices import notify
from ..core.quantiles import median, thinned
from ..dataset.checked import Checked
from ..star.overlap import Match, evened, symmetry
from ..star.track import PATTERN_FRAMES, RADIUS_IN_FWHM
from .frames import Frames

# At most this many channels are examined. That is for speed.
_CHANNELS_USED = 7
# Frames whose best symmetry has less than this score show no star. Real ones reach 0.5 to 0.7.
_LEAST_SCORE = 0.3
# The star is off-centre from this distance on,
_LEAST_OFFSET_PX = 0.7
# if its speckles have under this share of their best symmetry about the centre.
_MOST_SYMMETRY = 0.75
# No place is named if another has this share of its score. NIRCam's fringes reach 0.85.
_RIVAL_SHARE = 0.88


def check_centring(channels: Sequence[Frames], data: Checked) -> None:
    """Warn if the star is clearly not at the centre. Channels that only lie apart get aligned."""
    views = [_symmetry(channels[k]) for k in thinned(np.arange(len(channels)), _CHANNELS_USED)]
    symmetric = (view for view in views if view.scores.max() > _LEAST_SCORE)
    off = [view for view in symmetric if view.at_zero[0] < _MOST_SYMMETRY * view.at_best[0]]
    if 2 * len(off) <= len(views):
        return
    shift = np.round(2 * np.mean([view.best for view in off], axis=0)) / 2
    if np.hypot(*shift) < _LEAST_OFFSET_PX:
        return
    x0, y0 = np.add(center(data.shape)[::-1], data.offset)
    x, y = np.add((x0, y0), shift * (-1 if data.mirrored else 1, 1))
    known = all(
        v.rival < _RIVAL_SHARE and np.hypot(*(v.best - shift)) < _LEAST_OFFSET_PX for v in off
    )
    where = f"is symmetric about x = {x:g}, y = {y:g}" if known else "does not show where it is"
    notify(
        "off_centre",
        f"The star looks off-centre: its pattern {where}, and it is taken to be at x = {x0:g}, "
        f"y = {y0:g}, counting from 0. That smears and moves every source. VIP and SPHERE put the "
        "star at N / 2, and we at (N - 1) / 2: look it up, then crop or shift the frames, or give "
        "--center X Y on the command line.",
        **({"x": float(x), "y": float(y)} if known else {}),
    )


def _symmetry(channel: Frames) -> Match:
    window = central_window(channel.shape, RADIUS_IN_FWHM * channel.fwhm)
    image = median(channel.starlight(PATTERN_FRAMES)[:, *window])
    image = np.where(channel.usable[window], image, np.nan)
    return symmetry(evened(image) if channel.usable[window].any() else image, channel.fwhm)
