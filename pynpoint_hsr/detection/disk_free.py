"""Planets in a disk: fit its light and point sources together, and take out only the disk.

See "Planets in a disk" in docs/disks.md.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from astropy.stats import gaussian_fwhm_to_sigma

from ..core.notices import withholding
from ..core.profiles import by_ring
from ..core.types import Array, Shape
from ..dataset.memory import Memory
from ..disk import prior
from ..disk.bright import reconstruct_any_brightness
from ..disk.maps import significant_sky
from ..disk.projection import Projection, SkyGrid
from ..disk.scene import Scene
from ..frames.frames import Frames
from ..frames.preparation import Preparation
from ..matching.rough import PlainFilter, spread_frames
from ..parallel.execution import Execution
from ..parallel.threads import one_blas_thread
from ..search.samples import take_samples
from .disk_sign import warn_of_disk_sign

# In FWHM: a disk has fainter light beside what was fitted, so it counts at these blurs too. Set on
# injected rings.
_AROUND = (1.0, 2.0)

Places = Iterable[Iterable[float]]


@dataclass(frozen=True)
class _Disk:
    """A sky, the star's flux in its units, and whether it was seen by ADI alone."""

    sky: Array
    star: float
    grid: SkyGrid
    adi_only: bool

    def in_frames(self, target: Frames) -> Array:
        """Return its light in the frames of one channel, if it has the star's colour."""
        psf = target.template.image
        projection = Projection(self.grid, target.shape, target.imaging)
        light = projection.samples(self.sky).astype(target.images.dtype, copy=False)
        return light * float(target.imaging.channels.gains[0] * psf.sum() / self.star)

    def in_a_core(self, shape: Shape) -> Array:
        """Return maps of its flux in a PSF's core over the star's: at each place, and round it."""
        grid, sigma = self.grid, gaussian_fwhm_to_sigma
        blurred = [grid.image_of(self.sky * grid.gaussian(own), shape) for own in (sigma, *_AROUND)]
        area = 2 * np.pi * (sigma * grid.fwhm * grid.step) ** 2
        maps = np.array([blurred[0], np.max(blurred, axis=0)], dtype=float) * area / self.star
        if self.adi_only:  # What is the same all round a ring was neither seen nor subtracted.
            maps -= [by_ring(np.min, own) for own in maps]
        # The fit takes some noise with the disk. On a ring that the disk covers much of, the search
        # then measures too little noise, so all of that ring counts as near the disk.
        maps[1] = np.maximum(maps[1], by_ring(partial(np.quantile, q=2 / 3), maps[1]))
        return maps.clip(0)


def frames_to_search(
    preparation: Preparation, disk: bool, execution: Execution, places: Places = ()
) -> Frames:
    """Return the frames for the search: with ``disk``, less their extended light.

    ``places`` are the (separation in pixels, angle) of known point sources.
    """
    if not disk:
        return preparation.for_search()
    preparation, points = preparation.keeping_channels(), tuple((r, a) for r, a in places)
    fitted = preparation.memory.once(
        (preparation.plan.key, points), lambda: _fit(preparation, execution, points, test_sign=True)
    )
    return _less(preparation, fitted)


def without_disk(preparation: Preparation, execution: Execution, places: Places) -> Frames:
    """Return the same with a disk, for frames whose angles' sign was already tested."""
    return _less(preparation, _fit(preparation, execution, places, test_sign=False))


@one_blas_thread()
def _fit(preparation: Preparation, execution: Execution, places: Places, test_sign: bool) -> _Disk:
    # The disk may look like a fault of the references. Real ones are named once it is gone.
    with withholding():
        samples, paths = take_samples(replace(preparation, memory=Memory()).for_disk(), execution)
    scene = Scene(samples, paths)
    if test_sign:
        warn_of_disk_sign(scene, samples, paths, preparation.plan.data.extra_rot)
    found = reconstruct_any_brightness(scene, prior.BESIDE_PLANETS, [(r, a) for r, a in places])
    star = paths.channels.gains[0] * paths.template.image.sum() / paths.unit
    return _Disk(significant_sky(found), float(star), found.atoms.grid, scene.adi_only)


def _less(preparation: Preparation, disk: _Disk) -> Frames:
    def subtract(_: int, target: Frames) -> Frames:
        target = replace(target, images=target.images - disk.in_frames(target) * target.usable)
        if not target.sky.sources:
            return target
        # The rough sky was fitted with the disk in the frames, and may hold its brightest parts.
        numbers = spread_frames(target.parang)
        plain = PlainFilter(target.target[numbers], target.imaging.selected(numbers))
        return replace(target, sky=plain.fit(target.sky.sources).sky)

    prepared = preparation.changed(subtract).for_search()
    return replace(prepared, disk=disk.in_a_core(prepared.shape))
