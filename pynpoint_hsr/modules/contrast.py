"""PynPoint module for contrast curves."""

from collections.abc import Sequence
from os import PathLike
from typing import Any, Unpack

from numpy.typing import ArrayLike

from ..core import checks
from ..core.checks import Count, Positions, Scalar
from ..core.settings import Settings, check_settings, choice, takes_settings
from ..dataset.injection import check_companions
from ..limits.contrast import Method, compute_contrast_curve
from ..limits.contrast_options import magnitude_grid, steps
from ..limits.separations import listed_separations
from .base import HSRModule
from .calibration import calibration_attributes, inherited_apply_transmission
from .sources import read_companions


class HSRContrastCurveModule(HSRModule):
    """Make a contrast curve by injecting planets one at a time and recovering them."""

    @takes_settings
    def __init__(
        self,
        name_in: str,
        image_in_tag: str,
        psf_in_tag: str,
        contrast_out_tag: str,
        separation: Positions | None = None,
        *,
        angle: Positions | None = None,
        method: Method = "detection",
        psf_scaling: Scalar | ArrayLike | None = None,
        obscon_in_tag: str | None = None,
        extra_rot: Scalar | None = None,
        threshold: Scalar = 5.0,
        magnitudes: ArrayLike | None = None,
        throughput_out_tag: str | None = None,
        fpf_out_tag: str | None = None,
        companions: Positions | str | None = None,
        transmission: Positions | str | PathLike[str] | None = None,
        smear: Scalar | ArrayLike | None = None,
        pca_number: Count | None = None,
        cluster: Any = None,
        reference_in_tag: str | Sequence[str] | None = None,
        spectrum: ArrayLike | None = None,
        disk: bool = False,
        map_out_tag: str | None = None,
        apply_transmission: bool | None = None,
        **settings: Unpack[Settings],
    ) -> None:
        """Set up the contrast curve. An interrupted run goes on where it stopped.

        Parameters
        ----------
        name_in, image_in_tag, psf_in_tag, obscon_in_tag, cluster
            As for `HSRStage1Module`.
        contrast_out_tag : str
            A row for each separation: separation (arcsec), mean limit (mag), its variance round
            the ring, the threshold's false positive fraction, and the worst azimuth's limit.
        separation, angle, method, threshold, magnitudes, pca_number, spectrum
            As for `compute_contrast_curve`.
        psf_scaling, extra_rot, transmission, apply_transmission, smear
            As for `HSRDetectionModule`. None: that of the tag of ``companions``, or the default.
        throughput_out_tag, fpf_out_tag : str
            With ``magnitudes``: (magnitudes, separations) share of the flux, and -log10 FPF.
        companions : sequence of (float, float, float), or str
            (arcsec, degrees, mag) of companions to subtract first, or the tag of their photometry
            or of the search's candidates.
        reference_in_tag : str or list of str
            For RDI: frames of a reference star, or a tag for each of several.
        disk : bool
            Whether to fit extended light together with the point sources, and take it out first.
        map_out_tag : str
            The limit (mag) at every position, for "detection" without ``disk``.

        Examples
        --------
        >>> module = hsr.HSRContrastCurveModule("limits", "science", "psf", "curve", (0.3, 1, 0.1))
        """
        super().__init__(name_in, cluster)
        if magnitudes is None and (throughput_out_tag or fpf_out_tag):
            raise ValueError("The throughput and FPF tables need a grid. Give magnitudes=.")
        if map_out_tag and (method != "detection" or disk):
            raise ValueError('A map of limits needs method="detection", and disk=False.')
        tags = image_in_tag, psf_in_tag, obscon_in_tag, reference_in_tag
        self._data = self._add_dataset(
            *tags,
            psf_scaling=psf_scaling,
            extra_rot=extra_rot,
            transmission=transmission,
            smear=smear,
        )
        self._known = self._input(companions) if isinstance(companions, str) else None
        self._curve = self._output(contrast_out_tag)
        self._throughput, self._score = self._output(throughput_out_tag), self._output(fpf_out_tag)
        self._map = self._output(map_out_tag)
        if separation is not None:
            listed_separations(separation, 1.0)
        if angle is not None:
            steps(angle, "angle", checks.degrees)
        if self._known is None:
            check_companions(companions, 1.0)
        self._apply = apply_transmission
        self._keywords = {
            "separation": separation,
            "angle": angle,
            "method": choice(method, "method", Method),
            "threshold": checks.positive(threshold, "threshold"),
            "magnitudes": magnitude_grid(magnitudes),
            "companions": companions,
            "pca_number": None if pca_number is None else checks.count(pca_number, "pca_number", 0),
            "spectrum": spectrum,
            "disk": disk,
            **check_settings(settings),
        }

    def _process(self) -> None:
        data, keywords = self._data.read(self._known), dict(self._keywords)
        asked = keywords["apply_transmission"] = inherited_apply_transmission(
            self._apply, self._known
        )
        if self._known is not None:
            keywords["companions"] = read_companions(self._known, data, asked)
        curve = compute_contrast_curve(data, execution=self._execution(), **keywords)
        if curve.transmission is None:
            print("The limits take no coronagraph into account.")
        history = f"{curve.method}, {curve.threshold:g} sigma"
        attributes = {
            "HSR_METHOD": curve.method,
            "HSR_THRESHOLD": curve.threshold,
            **calibration_attributes(data, self._data.images, curve.transmission is not None),
            "HSR_PCA_NUMBER": keywords["pca_number"] if curve.method == "pca" else None,
            "HSR_PCA_NUMBERS": curve.pca_number,
            "HSR_PCA_HIGH_PASS": curve.pca_high_pass,
            "HSR_TRANSMISSION_VALUES": curve.transmission,
            "HSR_ARGS": curve.settings,
            "HSR_SEPARATIONS": curve.separation,
            "HSR_ANGLES": curve.angle,
            "HSR_MAGNITUDES": curve.magnitudes,
            "HSR_LIMITS": curve.limits,
            "HSR_CONTRAST_95": curve.contrast_95,
            "HSR_SPECTRUM": curve.spectrum,
        }
        image = None if curve.limit_map is None else curve.limit_map[None]
        ports = self._curve, self._throughput, self._score, self._map
        tables = curve.table, curve.throughput, curve.score, image
        for port, table in zip(ports, tables, strict=True):
            if table is not None:
                self._write(port, table, self._data.images, history, attributes)
