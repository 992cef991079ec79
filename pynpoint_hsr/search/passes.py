"""A pass through the noise model, in which only the centre is filtered again for new sources.

A source and its mirror image lie on one ring, and change the noise model only near it. Further out,
the last whole pass still holds. That keeps sources cheap in wide frames.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress, count
from typing import Any

import numpy as np
from scipy import ndimage

from ..core.geometry import GOLDEN_ANGLE, crop_to, polar_grid, to_xy
from ..core.types import Array
from ..matching.paths import Paths
from ..noise.interface import Focus
from ..sky.source import Source
from .search import Matched, Search

# Beyond the outermost source, the centre's result fades into the whole pass from where the PSF's
# rings end to the reach of a tile's predictors.
_SEAM_IN_FWHM = (3.0, 4.0)
# The faint planets that measure the response lie one FWHM apart in separation, and further out by
# this share of it. From the geometry: they hardly touch.
_PROBE_SPACING = 0.25
# They keep this far from the sources and their mirror images, where they can.
_PROBE_CLEARANCE_IN_FWHM = 3.0


@dataclass(frozen=True)
class Pass:
    """A search, and its matched images. Their signal, if any, is that of the search's sky.

    If only the centre was filtered again, for the sources out to a ``separation``, that is the pass
    ``inner``, and the rest is from ``outer``.
    """

    search: Search
    matched: Matched
    inner: "Pass | None" = None
    outer: "Pass | None" = None
    separation: float = 0.0

    @classmethod
    def of(cls, search: Search, label: str | None = None) -> "Pass":
        """Filter all of a search."""
        signals = [search.paths.signal(search.sky.sources)] if search.sky.sources else []
        return cls(search, search.match(search.images, *signals, label=label))

    def again(self, search: Search, part: Search, separation: float, label: str | None) -> "Pass":
        """Return the pass of a search whose sky has changed only in its central ``part``."""
        # A few samples learn their noise from the whole field, so a source changes it everywhere.
        if part.paths.shape == search.paths.shape or self.matched.filtered.variance is not None:
            return Pass.of(search, label)
        inner, outer = Pass.of(part, label), self.outer or self
        seam = _seam(search, separation)
        share = np.interp(polar_grid(part.paths.shape)[0], seam, (1, 0)).astype(np.float32)

        def spliced(name: str) -> Array:
            whole = getattr(outer.matched, name).copy()
            middle = crop_to(whole, share.shape)
            middle += share * (getattr(inner.matched, name) - middle)
            return whole

        signals, variance = [spliced("signal")], spliced("variance")
        matched = replace(
            outer.matched, images=spliced("images"), signals=signals, variance=variance
        )
        return Pass(search, matched, inner, outer, separation)

    def near(self, sources: Sequence[Source]) -> "Pass":
        """Return the smallest pass that serves work on some sources."""
        inside = all(s.separation < self.separation + self.search.fwhm / 2 for s in sources)
        return self.inner if self.inner and inside else self

    def __getstate__(self) -> dict[str, Any]:
        # A checkpoint's key must not depend on what happens to be cached.
        return {name: value for name, value in vars(self).items() if name != "per_flux"}

    @cached_property
    def per_flux(self) -> Array:
        """The map of how much the statistic rises for the flux of a faint source.

        Faint planets measure it, since the filter learns a little of every source: one on each of
        some rings, and one at each source of the sky. It is NaN if none responds.
        """
        search, paths, sources = self.search, self.search.paths, self.search.tested
        rings = _probes(paths, sources)
        faint = [
            Source(r, angle, search.faint_flux(r, self.matched)) for r, angle, *_ in rings + sources
        ]
        seam = _seam(search, self.separation)[0] * bool(self.inner)
        inside, rise = np.array([own.separation < seam for own in faint]), np.zeros(len(faint))
        for part, chosen in ((self.inner or self, inside), (self.outer or self, ~inside)):
            if chosen.any():
                rise[chosen] = part._rise(list(compress(faint, chosen)))
        # Round a ring it follows the share of the path on data, and with few frames the star's
        # pattern too, as their predicted variance does.
        variance = (
            self.matched.variance
            if search.predicts_variance(self.matched.filtered)
            else paths.usable
        )
        pattern, (y, x) = np.full(search.shape, np.nan), np.nonzero(paths.covered)
        pattern[y, x] = np.sqrt(paths.totals(variance, x, y))
        x, y = np.reshape([own.xy(search.shape) for own in faint], (-1, 2)).T
        factors = rise / [own.flux for own in faint] / np.sqrt(paths.totals(variance, x, y))
        if not len(known := np.flatnonzero(factors[: len(rings)] > 0)):
            return np.full(search.shape, np.nan)
        radii = [rings[k].separation for k in known]
        result = np.exp(np.interp(polar_grid(search.shape)[0], radii, np.log(factors[known])))
        for source, factor in zip(sources, factors[len(rings) :], strict=True):
            result[paths.near([source], 1.0) & (factor > 0)] = factor
        return pattern * result

    def _rise(self, probes: Sequence[Source]) -> Array:
        """Return what faint planets add to the statistic at their places."""
        search, before = self.search, self.matched
        x, y = np.transpose([probe.xy(search.shape) for probe in probes])
        focus = Focus(search.paths.distance(probes))
        lit = search.match(search.adding(probes).images, focus=focus, like=before.filtered)
        rise = search.statistic_at(lit.images, lit.variance, x, y)
        return rise - search.statistic_at(before.images, before.variance, x, y)


def _probes(paths: Paths, sources: Sequence[Source]) -> list[Source]:
    """Return places from the innermost ring outward, clear of each other and of some sources."""
    opposite = [source._replace(angle=source.angle + 180) for source in sources]
    # A place without data is worse than one near a source.
    faults = 2 * ~paths.covered + paths.near([*sources, *opposite], _PROBE_CLEARANCE_IN_FWHM)
    radii, probes = np.unique(polar_grid(faults.shape)[0][paths.covered]), []
    step = radii.min(initial=np.inf)
    for number in count():
        if not step < radii.max(initial=0):
            break
        radius, angles = radii[np.searchsorted(radii, step)], GOLDEN_ANGLE * number + np.arange(360)
        x, y = to_xy(radius, angles, faults.shape)
        first = ndimage.map_coordinates(faults, [y, x], order=0, cval=3).argmin()
        probes.append(Source(radius, angles[first] % 360))
        step += max(paths.fwhm, _PROBE_SPACING * step)
    return probes


def _seam(search: Search, separation: float) -> Array:
    """Return the two radii in pixels between which the centre's share falls from 1 to 0."""
    return separation + search.paths.template.lobes + search.fwhm * np.array(_SEAM_IN_FWHM)
