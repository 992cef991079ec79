"""What ``PSFpreparationModule(norm=True)`` divided a tag's frames by.

It keeps that in the attribute "norm", which only some of PynPoint's later modules keep in step with
the frames.
"""

import numpy as np

from ..core.notices import notify
from ..core.types import Array
from .database import SORTING_MODULE, StoredTag

# Frames that were normalised before have a norm of 1, but for rounding, or less behind a mask.
_UNIT_NORM = 1.0001


def frame_norms(tag: StoredTag) -> Array | None:
    """Return the factor that gives each frame its flux back, or None if it was not normalised."""
    if (norms := _norms(tag)) is None:
        return None
    files = tag.texts("FILES")
    relatives = [other for other in tag.others() if other.texts("FILES") == files]
    if norms.max() < _UNIT_NORM:  # A second run of the module replaces the first one's attribute.
        for earlier in map(_norms, relatives):
            if earlier is not None and len(earlier) == len(norms) and earlier.max() > _UNIT_NORM:
                norms = norms * earlier
                break
    if len(norms) != tag.shape[0]:
        _report_mismatch(tag, stacked=len(norms) > tag.shape[0])
        # A source has the mean of 1 / norm in the frames' average.
        return np.full(tag.shape[0], 1 / np.mean(1 / norms[norms > 0]))
    if SORTING_MODULE in tag.history:  # It puts frames in the order of INDEX, but not their norms.
        for other in relatives:
            is_unsorted = SORTING_MODULE not in other.history and other.shape[0] == len(norms)
            if is_unsorted and np.array_equal(other.get("norm"), tag.get("norm")):
                return norms[np.argsort(other.get("INDEX"))]
    return norms


def _norms(tag: StoredTag) -> Array | None:
    norms = tag.get("norm")
    return None if norms is None or len(tag.shape) != 3 else np.ravel(norms).astype(float)


def _report_mismatch(tag: StoredTag, stacked: bool) -> None:
    if stacked:
        notify(
            "mean_norm",
            f"The frames of '{tag.name}' were stacked or selected after PSFpreparationModule "
            "normalised them, so their own norms are lost. All got the mean flux back.",
        )
    else:
        notify(
            "norms_lost",
            f"The tag '{tag.name}' has the norms of only some of its frames, so their flux is not "
            "known. Combine tags before PSFpreparationModule normalises them, or give norm=False.",
        )
