"""PynPoint module for the position and contrast of known companions."""

from collections.abc import Sequence
from os import PathLike
from typing import Any, Unpack

from numpy.typing import ArrayLike

from ..core import checks
from ..core.checks import Count, Positions, Scalar
from ..core.settings import Settings, check_settings, takes_settings
from ..measurement.photometry import check_photometry_mode, measure_photometry, spectrum_table
from .base import HSRModule
from .calibration import calibration_attributes, inherited_apply_transmission
from .sources import read_positions


class HSRPhotometryModule(HSRModule):
    """Measure companions whose rough positions are known, with errors from injected planets.

    A wrong hypothesis can draw a planet that is not there: use it on detections only.
    """

    @takes_settings
    def __init__(
        self,
        name_in: str,
        image_in_tag: str,
        psf_in_tag: str,
        phot_out_tag: str,
        positions: Positions | str,
        *,
        psf_scaling: Scalar | ArrayLike | None = None,
        res_mean_tag: str | None = None,
        obscon_in_tag: str | None = None,
        extra_rot: Scalar | None = None,
        n_injections: Count = 16,
        cluster: Any = None,
        reference_in_tag: str | Sequence[str] | None = None,
        spectrum_out_tag: str | None = None,
        transmission: Positions | str | PathLike[str] | None = None,
        smear: Scalar | ArrayLike | None = None,
        disk: bool = False,
        apply_transmission: bool | None = None,
        **settings: Unpack[Settings],
    ) -> None:
        """Set up the photometry. ``solver="auto"`` is the fast one here.

        Parameters
        ----------
        name_in, image_in_tag, psf_in_tag, obscon_in_tag, cluster
            As for `HSRStage1Module`.
        phot_out_tag : str
            A row for each position: x, y, separation (arcsec), angle (deg), contrast (mag), and
            the 1σ errors of the last three.
        positions : sequence of (float, float)
            (separation, position angle) of each companion in the derotated image, to half a FWHM;
            or the tag of `HSRDetectionModule`'s candidates.
        res_mean_tag : str
            (1, y, x) signal estimate under the hypothesis.
        psf_scaling, extra_rot, transmission, apply_transmission, smear
            As for `HSRDetectionModule`. None: that of the tag of ``positions``, or the default.
        n_injections : int
            As for `measure_photometry`.
        reference_in_tag : str or list of str
            For RDI: frames of a reference star, or a tag for each of several.
        spectrum_out_tag : str
            For a 4D tag: (positions, channels, 3 + channels). A channel's row holds its
            wavelength, the flux over the star's, its 1σ error, and its row of the covariance.
        disk : bool
            Whether to fit extended light together with the point sources, and take it out first.

        Examples
        --------
        >>> module = hsr.HSRPhotometryModule("measure", "science", "psf", "table", [(0.35, 60)])
        """
        super().__init__(name_in, cluster)
        tags = image_in_tag, psf_in_tag, obscon_in_tag, reference_in_tag
        self._data = self._add_dataset(
            *tags,
            psf_scaling=psf_scaling,
            extra_rot=extra_rot,
            transmission=transmission,
            smear=smear,
        )
        self._candidates = self._input(positions) if isinstance(positions, str) else None
        self._table, self._estimate = self._output(phot_out_tag), self._output(res_mean_tag)
        self._spectra = self._output(spectrum_out_tag)
        if self._candidates is None:
            checks.positions(positions, 1.0, least=0)
        check_photometry_mode(settings)
        self._positions: Any = positions
        self._apply = apply_transmission
        self._keywords = check_settings(settings) | {"disk": disk}
        self._keywords["n_injections"] = checks.count(n_injections, "n_injections", 3)

    def _process(self) -> None:
        data, images = self._data.read(self._candidates), self._data.images
        positions = self._positions
        if self._candidates is not None:
            positions = read_positions(self._candidates, data.extra_rot)
        if self._spectra is not None and data.wavelengths is None:
            raise ValueError(
                "A spectrum needs a 4D tag with WAVELENGTH. Leave spectrum_out_tag out."
            )
        keywords = self._keywords | {"with_estimate": self._estimate is not None}
        keywords["apply_transmission"] = inherited_apply_transmission(self._apply, self._candidates)
        result = measure_photometry(data, positions, execution=self._execution(), **keywords)
        for _, _, separation, angle, contrast, *errors in result.table:
            print(
                f"{separation:.4f} +/- {errors[0]:.4f} arcsec, "
                f"{angle:.2f} +/- {errors[1]:.2f} deg, {contrast:.2f} +/- {errors[2]:.2f} mag"
            )
        history = f"mode = {result.settings['mode']}"
        attributes = {
            "HSR_ARGS": result.settings,
            **calibration_attributes(data, self._data.images, result.transmission is not None),
            "HSR_TRANSMISSION_VALUES": result.transmission,
        }
        bias = {"HSR_CONTRAST_BIAS": result.contrast_bias}
        self._write(self._table, result.table, images, history, attributes | bias)
        if result.spectra is not None:
            table = spectrum_table(data.wavelengths, result)
            self._write(self._spectra, table, images, history, attributes)
        if result.estimate is not None:
            biased = attributes | {"HSR_TWO_STAGE": 1}
            self._write(self._estimate, result.estimate[None], images, history, biased)
