"""The PynPoint module for blind detection."""

from collections.abc import Sequence
from os import PathLike
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from ..core import checks
from ..core.checks import Positions, Scalar
from ..core.settings import Settings, check_settings, takes_settings
from ..detection.detect import detect_planets
from ..detection.result import Detection
from ..detection.verdicts import POINT_SOURCE
from ..epochs.epoch import Epoch
from ..epochs.stored import RECORD, stored_form
from .base import HSRModule
from .calibration import calibration_attributes
from .vetting import vetting_attributes


class HSRDetectionModule(HSRModule):
    """Search a sequence for planets, with a significance in Gaussian σ and a null check."""

    @takes_settings
    def __init__(
        self,
        name_in: str,
        image_in_tag: str,
        psf_in_tag: str,
        sigma_out_tag: str,
        *,
        snr_out_tag: str | None = None,
        candidates_out_tag: str | None = None,
        null_out_tag: str | None = None,
        threshold: Scalar = 5.0,
        psf_scaling: Scalar | ArrayLike = 1.0,
        obscon_in_tag: str | None = None,
        extra_rot: Scalar = 0.0,
        cluster: Any = None,
        reference_in_tag: str | Sequence[str] | None = None,
        spectrum: ArrayLike | None = None,
        transmission: Positions | str | PathLike[str] | None = None,
        smear: Scalar | ArrayLike | None = None,
        image_out_tag: str | None = None,
        disk: bool = False,
        flux_out_tag: str | None = None,
        apply_transmission: bool | None = None,
        **settings: Unpack[Settings],
    ) -> None:
        """Set up the module. It uses the settings that `detect_planets` uses.

        Parameters
        ----------
        sigma_out_tag : str
            The significance in Gaussian σ, (1, y, x), NaN where no test is possible.
        snr_out_tag : str
            The detection statistic, (1, y, x), proportional to a faint planet's flux.
        candidates_out_tag : str
            A row per candidate, best first: x, y, separation (arcsec), angle (deg), σ and contrast
            (mag). Its attribute HSR_FALSE_ALARM holds each one's chance of a false alarm anywhere
            in the region, and HSR_PEAKS the verdicts. Every output has the null check's highest σ
            in HSR_NULL_PEAK.
        null_out_tag : str
            The null check's significance, (1, y, x).
        threshold, psf_scaling, extra_rot, spectrum, apply_transmission
            As for `detect_planets` and `Dataset`. A 4D tag with WAVELENGTH is an IFS cube.
        name_in, image_in_tag, psf_in_tag, obscon_in_tag, cluster
            As for `HSRStage1Module`.
        reference_in_tag : str or list of str
            For RDI: frames of a reference star, or a tag for each of several.
        transmission : array_like, str or Path
            A coronagraph's table or map as for `Dataset`, or its file. None: the one that
            `HSRReadingModule` found, if any.
        smear : float or array_like
            As for `Dataset`. None: what the frames' attributes tell, if anything.
        image_out_tag : str
            `Detection.image`, (1, y, x): an HSR image of any kind of data, for the report.
        disk : bool
            Whether to fit extended light together with the point sources, and take it out first.
        flux_out_tag : str
            For `HSREpochsModule`: `Detection.flux`, its error and σ, as (3, y, x).

        Examples
        --------
        >>> module = hsr.HSRDetectionModule("find", "science", "psf", "sigma", threshold=5)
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
        self._threshold, self._spectrum = checks.positive(threshold, "threshold"), spectrum
        self._settings = check_settings(settings) | {"disk": disk}
        self._settings["apply_transmission"] = apply_transmission
        self._sigma = self._output(sigma_out_tag)
        self._statistic = self._output(snr_out_tag)
        self._candidates = self._output(candidates_out_tag)
        self._null, self._image = self._output(null_out_tag), self._output(image_out_tag)
        self._flux = self._output(flux_out_tag)

    def _process(self) -> None:
        data, images, spectrum = self._data.read(), self._data.images, self._spectrum
        keywords = {"threshold": self._threshold, "spectrum": spectrum, **self._settings}
        keywords["image"], keywords["flux_map"] = self._image is not None, self._flux is not None
        result = detect_planets(data, execution=self._execution(), **keywords)
        history = f"threshold = {result.threshold:g}"
        attributes = {
            "HSR_ARGS": result.settings,
            **calibration_attributes(data, self._data.images, result.transmission is not None),
            "HSR_FWHM": result.fwhm,
            "HSR_THRESHOLD": result.threshold,
            "HSR_NULL_PEAK": result.null_peak,
            "HSR_REFERENCES": result.references,
            "HSR_STAR": result.star,
            "HSR_SPECTRUM": None if spectrum is None else np.atleast_2d(spectrum),
        }
        maps = (result.sigma, result.statistic, result.null_sigma, result.image)
        ports = (self._sigma, self._statistic, self._null, self._image)
        for port, image in zip(ports, maps, strict=True):
            shown = np.full(result.sigma.shape, np.nan) if image is None else image
            self._write(port, shown[None], images, history, attributes)
        if self._flux is not None:
            planes, record = stored_form(Epoch.of(result, "The search"))
            self._write(self._flux, planes, images, history, attributes | {f"HSR_{RECORD}": record})
        if spectrum is not None:
            attributes["HSR_BEST_SPECTRUM"] = [c.spectrum for c in result.candidates]
        attributes["HSR_FALSE_ALARM"] = [candidate.false_alarm for candidate in result.candidates]
        attributes |= vetting_attributes(result) | {"HSR_TRANSMISSION_VALUES": result.transmission}
        self._write(self._candidates, result.table, images, history, attributes)
        print(_summary(result))


def _summary(result: Detection) -> str:
    lines = [f"Candidates from {result.threshold:g} sigma up: {len(result.candidates)}"]
    lines += [
        f"  {c.separation:.3f} arcsec, {c.angle:.1f} deg: {c.sigma:.1f} sigma, "
        f"{c.contrast:.2f} mag, false-alarm chance {c.false_alarm:.1e}"
        + ("" if c.verdict == POINT_SOURCE else f" ({c.verdict}?)")
        for c in result.candidates
    ]
    if result.null_peak is not None:
        lines.append(f"Null check: {result.null_peak:.1f} sigma at most")
    return "\n".join(lines)
