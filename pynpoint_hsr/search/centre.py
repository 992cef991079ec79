"""Keep sources cheap in wide frames: only the centre that holds them is filtered again.

A source and its mirror image lie on one ring, and change the noise model only near it. Further out,
the first pass still holds.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..core.geometry import crop_to, polar_grid
from ..core.types import Array
from ..psf.template import Source
from .search import Matched, Search

# In FWHM beyond the outermost source: where the centre's result fades into the first pass. From the
# geometry: it begins where the PSF's rings end, and ends at the reach of a tile's predictors.
_SEAM = (3.0, 4.0)


class Pass(NamedTuple):
    """A search, and the result of `Search.match` for its images."""

    search: Search
    matched: Matched


@dataclass(frozen=True)
class Centre:
    """The ``inner`` pass, without the sources out to a ``separation``, and the whole first one."""

    separation: float
    inner: Pass
    outer: Pass

    @property
    def seam(self) -> Array:
        """The two radii in pixels between which the inner pass's share falls from 1 to 0."""
        search = self.outer.search
        return self.separation + search.paths.template.lobes + search.fwhm * np.array(_SEAM)

    def serves(self, sources: Iterable[Source]) -> bool:
        """Return whether the inner pass holds all that work on these sources needs."""
        return all(
            source.separation < self.separation + self.outer.search.fwhm / 2 for source in sources
        )

    def spliced(self) -> Matched:
        """Return the two passes as one. Its noise model is that of the outer."""
        (part, inner), outer = self.inner, self.outer.matched
        share = np.interp(polar_grid(part.shape)[0], self.seam, (1, 0)).astype(np.float32)

        def splice(whole: Array, middle: Array) -> Array:
            own = crop_to(whole, part.shape)
            own *= 1 - share
            own += share * middle
            return whole

        return replace(
            outer,
            images=splice(outer.images.copy(), inner.images),
            signals=[splice(np.zeros(outer.images.shape, dtype=np.float32), inner.signal)],
            variance=splice(outer.variance.copy(), inner.variance),
        )
