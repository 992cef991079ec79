"""The statistic of each subtracted source, as it would be without the others."""

from collections.abc import Sequence

import numpy as np

from ..core.geometry import crop_to, pad_to
from ..core.types import Array
from ..noise.interface import Focus
from ..psf.template import Source
from .centre import Pass
from .fitting import near_sources, nearest_pixel
from .groups import on_separate_rings
from .subtraction import Subtraction

#: A bright source is partly self-subtracted, so its statistic stops growing with its flux. It gets
#: at least this share of the value extrapolated from a faint source. By judgement.
LEAST_LINEARITY = 0.7
# Below this S/N there is no such loss.
_LINEAR_UP_TO = 6.0
# A source is among the predictors of one whose separation differs by under this many FWHM. At 2 to
# 2.6 FWHM, a bright planet took up to a fifth of a faint one's σ.
_UNDISTURBED = 3.0


def peak_maps(done: Subtraction, raw: Array, cleaned: Array, snr: Array) -> list[Array]:
    """Return for each source a map of the statistic that holds within one FWHM of it.

    ``raw`` and ``cleaned`` are the statistic with all sources and with none. ``snr`` is that of
    the sources alone, over the noise.
    """
    sources, search = done.sources, done.last.search
    part, tested = done.centre.inner if done.centre else done.last, np.isfinite(snr)
    maps = [raw] * len(sources)
    for group in on_separate_rings(sources, search, _UNDISTURBED):
        if len(group) < len(sources):
            alone = _put_back(part, [sources[k] for k in group], tested, same_noise=False)
            maps = [alone if k in group else own for k, own in enumerate(maps)]
    for group in on_separate_rings(sources, search):
        own = [sources[k] for k in group]
        if not np.any(snr[near_sources(search, own, 1.0)] > _LINEAR_UP_TO):
            continue
        faint = [s._replace(flux=part.search.faint_flux(s.separation, part.matched)) for s in own]
        rise = _put_back(part, faint, tested, same_noise=True) - cleaned
        for k, dimmed in zip(group, faint, strict=True):
            least = LEAST_LINEARITY * (cleaned + rise * sources[k].flux / dimmed.flux)
            middle = nearest_pixel(search, sources[k], tested)
            maps[k] = least if least[middle] > maps[k][middle] else maps[k]
    return maps


def _put_back(part: Pass, sources: Sequence[Source], tested: Array, same_noise: bool) -> Array:
    """Return the statistic near ``sources``, once they are put into a pass's images."""
    search, like = part.search, part.matched.filtered if same_noise else None
    images, focus = (
        search.images + search.paths.signal(sources),
        Focus(search.paths.distance(sources)),
    )
    matched = search.match(images, focus=focus, like=like)
    where = crop_to(tested, search.shape) & near_sources(search, sources, 1.0)
    return pad_to(search.statistic(matched.images, matched.variance, where), tested.shape, np.nan)
