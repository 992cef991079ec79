"""The image of a disk, its null image and its errors."""

from dataclasses import replace
from typing import Unpack

import numpy as np

from ..core.geometry import crop_to, polar_grid
from ..core.masks import annulus
from ..core.notices import records_notices
from ..core.settings import Settings, takes_settings
from ..core.types import Array
from ..dataset.dataset import Dataset, takes_dataset
from ..detection.disk_sign import warn_of_disk_sign
from ..detection.null import null_paths
from ..disk.bright import reconstruct_any_brightness
from ..disk.maps import error_map, ring_errors, sky_images
from ..disk.prior import for_an_image
from ..disk.reconstruction import reconstruct
from ..disk.scene import Scene
from ..frames.preparation import Preparation
from ..parallel.execution import Execution
from ..parallel.threads import one_blas_thread
from ..search.samples import take_samples
from ..sky.mask import transmission_map
from .disk_result import DiskImage, ModelLikelihood

# Where a coronagraph passes less than this, dividing by it would only show noise.
_LEAST_TRANSMISSION = 0.1


@takes_settings
@takes_dataset
@records_notices
def image_disk(
    data: Dataset,
    *,
    null_check: bool = True,
    apply_transmission: bool | None = None,
    execution: Execution | None = None,
    **settings: Unpack[Settings],
) -> DiskImage:
    """Reconstruct extended light from ADI or RDI data, without self-subtraction.

    An IFS cube gives the mean over its channels. Of the shared settings only ``roi`` and
    ``binning`` have an effect.

    Parameters
    ----------
    cube, parang, psf
        A `Dataset` in place of all three, or these with its keywords.
    null_check : bool
        Whether to make the null image, which takes as long again. The error relies on it.
    apply_transmission : bool
        As for `detect_planets`. It changes ``deconvolved``, and the models of the likelihood.
    execution : Execution
        The cores that prepare the frames.

    Returns
    -------
    DiskImage
        The images, their errors, and the likelihood of any model.

    Warns
    -----
    HSRWarning
        If negated angles fit better.

    Examples
    --------
    >>> disk = hsr.image_disk(*data, **scales)
    >>> disk.log_likelihood(np.zeros((41, 41)))
    0.0
    """
    execution = execution or Execution()
    preparation = Preparation.of(data, settings, execution.block).keeping_channels("image")
    prepared, given = preparation.for_disk(), preparation.plan.data
    observation, prior = prepared, for_an_image(not prepared.stars.any())
    mask = given.mask_to_apply(apply_transmission)
    transmission = transmission_map(mask, observation.shape)
    with one_blas_thread():
        samples, paths = take_samples(prepared, execution)
        covered = crop_to(paths.covered, prepared.shape) & annulus(
            observation.shape, *observation.settings.roi
        )
        if not covered.any():
            raise ValueError(
                "No position in the region can be imaged: each is too close to the star, moves too "
                "little or has no data. Widen roi, or use larger frames."
            )
        scene = Scene(samples, paths)
        warn_of_disk_sign(scene, samples, paths, given.extra_rot)
        found, null = reconstruct_any_brightness(scene, prior), None
        if null_check and (others := null_paths(paths, samples.stars, given.extra_rot)):
            light = scene.coarse.up(scene.projection.samples(found.sky))
            noise = Scene(replace(samples, images=samples.images - light), others)
            null = sky_images(reconstruct(noise, prior, like=found), covered)[0]
        image, sharp = sky_images(found, covered)
        radius, unit = polar_grid(covered.shape)[0], paths.unit
        rings = ring_errors(found, radius[covered].max() - observation.fwhm / 2)
        likelihood = scene.likelihood(found.residual, held_out=True)

    def shown(values: Array) -> Array:
        return observation.uncrop(np.where(covered, unit * values, np.nan), np.nan)

    grid, record = found.atoms.grid, observation.settings.record(given.pixscale)
    factors = transmission * (radius < grid.step * grid.side / 2) / unit
    return DiskImage(
        image=shown(image),
        deconvolved=shown(
            sharp / np.where(transmission < _LEAST_TRANSMISSION, np.nan, transmission)
        ),
        error=shown(error_map(found, image, null, covered)),
        null=None if null is None else shown(null),
        ring_error=rings * (given.pixscale, unit),
        fwhm=round(observation.fwhm, 4),
        pixscale=given.pixscale,
        settings={name: record[name] for name in ("roi", "binning")},
        notices=(),
        _likelihood=ModelLikelihood(likelihood, factors),
    )
