"""PynPoint module for stage 1."""

from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from ..core.settings import Settings, check_settings, takes_settings
from ..dataset.checked import Checked
from ..dataset.spectral import for_each_channel
from ..parallel.execution import with_own_checkpoint
from ..two_stage.stage1 import Stage1Result, run_stage1
from .base import HSRModule
from .ports import attribute
from .product import product_attributes, product_rows, spectral_product


class HSRStage1Module(HSRModule):
    """Fit every pixel's noise, without a planet and for each time at which one may cross it."""

    @takes_settings
    def __init__(
        self,
        name_in: str,
        image_in_tag: str,
        psf_in_tag: str,
        hsr_out_tag: str,
        *,
        obscon_in_tag: str | None = None,
        cluster: Any = None,
        **settings: Unpack[Settings],
    ) -> None:
        """Set up stage 1. An interrupted run goes on where it stopped.

        Parameters
        ----------
        name_in : str
            Unique name of the module.
        image_in_tag : str
            Centred frames, with PARANG and PIXSCALE. A 4D tag is fitted a channel at a time.
        psf_in_tag : str
            The unsaturated star: one image of any size, or several to average.
        hsr_out_tag : str
            The product, which `HSRStage2Module` reads.
        obscon_in_tag : str
            (frames, conditions) further predictors, as `ObsConInterpolationModule` writes them.
        cluster : Client or str
            A ``dask.distributed`` client or scheduler address to work on.

        Examples
        --------
        >>> module = hsr.HSRStage1Module("stage1", "science", "psf", "hsr", roi=(0.1, 0.5))
        """
        super().__init__(name_in, cluster)
        self._data = self._add_dataset(image_in_tag, psf_in_tag, obscon_in_tag)
        self._product = self._output(hsr_out_tag)
        self._settings = check_settings(settings)

    def _process(self) -> None:
        data, execution = self._data.read(), self._execution()
        if data.wavelengths is None:
            first = run_stage1(data, execution=execution, **self._settings)
            history = f"mode = {first.settings['mode']}, solver = {first.settings['solver']}"
            print(f"FWHM = {first.fwhm:.2f} pixels, {len(first.parang)} frames, {history}")
            rows, attributes = product_rows(first), product_attributes(first)
        else:
            checked, count = Checked(data), data.cube.shape[0]

            def fit(k: int) -> Stage1Result:
                own = with_own_checkpoint(execution, f"channel-{k}")
                channel = replace(
                    data, cube=checked.cubes[k], psf=checked.psfs[k], wavelengths=None
                )
                return run_stage1(channel, execution=own, **self._settings)

            results = for_each_channel(fit, {k: k for k in range(count)}, count)
            rows, attributes = spectral_product([results.get(k) for k in range(count)])
            first, history = next(iter(results.values())), f"{len(results)} channels"
        outdated = self._outdated(data.cube.shape[-3], len(first.parang))
        attributes = outdated | attributes | {"PARANG": first.parang}
        self._write(self._product, rows, self._data.images, history, attributes)

    def _outdated(self, n_before: int, n_after: int) -> dict[str, Any]:
        """Return replacements for the per-frame attributes that binning has made wrong."""
        if n_before == n_after:
            return {}
        images = self._data.images
        changing = images.get_all_non_static_attributes() or []
        names = [*images.get_all_static_attributes(), *changing]
        per_frame = [name for name in names if np.shape(attribute(images, name))[:1] == (n_before,)]
        per_frame = [name for name in per_frame if name != "WAVELENGTH"]
        return {**dict.fromkeys([*per_frame, "NFRAMES"]), "INDEX": np.arange(n_after)}
