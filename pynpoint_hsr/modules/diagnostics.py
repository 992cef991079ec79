"""The PynPoint module that maps which pixels share their noise."""

from typing import Any

from ..core import checks
from ..core.checks import Count, Scalar
from ..core.settings import check_settings
from ..two_stage.diagnostics import Pair, check_pixel, cluster_map, coefficient_map, correlation_map
from .base import HSRModule
from .ports import ObservedFrames, read_pixscale, read_psf


class HSRDiagnosticsModule(HSRModule):
    """Write a pixel's coefficient map and correlation map, and the clusters of all pixels.

    Each map is (1, y, x), not derotated, and NaN where a pixel takes no part. A tag left at None
    is not computed.

    Parameters
    ----------
    name_in : str
        Unique name of the module.
    image_in_tag : str
        The centred frames, with PIXSCALE.
    psf_in_tag : str
        An image or cube of the star. Only the coefficient map needs it.
    coefficient_out_tag, correlation_out_tag, cluster_out_tag : str
        The results of `coefficient_map`, `correlation_map` and `cluster_map`.
    pixel : (int, int)
        The target of the first two, as (x, y) counted from zero.
    roi : (float, float)
        (inner, outer) radius, in arcsec, of the pixels that take part. None: the whole frame.
    all_predictors, binning, predictor_radius, mirror_radius, exclusion_radius, n_splits, alphas
        As for `coefficient_map`; ``binning`` applies to all three maps.
    n_clusters, seed
        As for `cluster_map`.

    Examples
    --------
    >>> module = hsr.HSRDiagnosticsModule("maps", "science", cluster_out_tag="clusters")
    """

    def __init__(
        self,
        name_in: str,
        image_in_tag: str,
        psf_in_tag: str | None = None,
        *,
        coefficient_out_tag: str | None = None,
        correlation_out_tag: str | None = None,
        cluster_out_tag: str | None = None,
        pixel: Pair | None = None,
        roi: Pair | None = None,
        all_predictors: bool = False,
        binning: Count = 1,
        predictor_radius: Scalar | None = None,
        mirror_radius: Scalar | None = None,
        exclusion_radius: Scalar | None = None,
        n_splits: Count = 3,
        alphas: Pair | Scalar | None = None,
        n_clusters: Count = 10,
        seed: Count = 0,
    ) -> None:
        super().__init__(name_in)
        self._images = self._input(image_in_tag)
        self._psf = self._optional_input(psf_in_tag)
        self._coefficients = self._output(coefficient_out_tag)
        self._correlations = self._output(correlation_out_tag)
        self._clusters = self._output(cluster_out_tag)
        if not self._m_output_ports:
            raise ValueError(
                "There is nothing to write. Give coefficient_out_tag, correlation_out_tag or "
                "cluster_out_tag."
            )
        if self._coefficients is not None and self._psf is None:
            raise ValueError("The coefficient map takes its radii from the PSF. Give psf_in_tag.")
        self._pixel: list[Scalar] = []
        if self._coefficients is not None or self._correlations is not None:
            self._pixel = checks.items(pixel, "pixel", 2, "(x, y), counted from zero")
        self._all = bool(all_predictors)
        self._shared = check_settings({"roi": roi, "binning": binning})
        radii = {"predictor_radius": predictor_radius, "exclusion_radius": exclusion_radius}
        self._model = check_settings(
            {**radii, "mirror_radius": mirror_radius, "n_splits": n_splits, "alphas": alphas}
        )
        self._n_clusters = checks.count(n_clusters, "n_clusters", 2)
        self._seed = checks.count(seed, "seed", 0)

    def _process(self) -> None:
        cube = ObservedFrames(self._images)
        shared: dict[str, Any] = {"pixscale": read_pixscale(self._images), **self._shared}
        maps = []
        if self._coefficients is not None and self._psf is not None:
            psf, model = read_psf(self._psf, self._images), self._model | shared
            image = coefficient_map(cube, psf, self._pixel, all_predictors=self._all, **model)
            maps.append((self._coefficients, image, "coefficients"))
        if self._correlations is not None:
            image = correlation_map(cube, self._pixel, **shared)
            maps.append((self._correlations, image, "correlations"))
        if self._clusters is not None:
            image = cluster_map(cube, self._n_clusters, seed=self._seed, **shared)
            maps.append((self._clusters, image, f"{self._n_clusters} clusters"))
        for port, image, history in maps:
            target = None if port is self._clusters else check_pixel(self._pixel, image.shape)
            self._write(port, image[None], self._images, history, {"HSR_PIXEL": target})
