"""The PynPoint module that combines epochs."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from pynpoint.core.dataio import InputPort

from ..core import checks
from ..core.checks import Scalar
from ..core.notices import withholding
from ..epochs.combine import combine
from ..epochs.epoch import Epoch, labelled, without_flux
from ..epochs.host import Host
from ..epochs.result import MOTIONS
from ..epochs.stored import RECORD, restored
from ..readers.tags import tag_labels
from ..report.epochs import EPOCH_RESULTS, judge_epochs, require_free_for_epochs, write_combination
from ..report.folder import output_folder
from .base import HSRModule
from .ports import attribute, read_format, read_pixscale, stored


class HSREpochsModule(HSRModule):
    """Search several epochs of one star along Keplerian orbits, and tell how each source moves."""

    def __init__(
        self,
        name_in: str,
        flux_in_tags: Sequence[str],
        sigma_out_tag: str,
        *,
        candidates_out_tag: str | None = None,
        astrometry_out_tag: str | None = None,
        contrast_out_tag: str | None = None,
        output_dir: str | os.PathLike[str] | None = None,
        epochs: Any = None,
        mass: Scalar | None = None,
        parallax: Scalar | None = None,
        mass_error: Scalar = 0.0,
        coordinates: Any = None,
        proper_motion: Any = None,
        false_alarm: Scalar = 0.01,
        roi: Sequence[Scalar] | None = None,
        filters: Sequence[str] | None = None,
        center_error: Any = None,
        north_error: Any = None,
    ) -> None:
        """Set up the module. The arguments from ``epochs`` on are those of `combine_epochs`.

        Parameters
        ----------
        name_in : str
            Unique name of the module.
        flux_in_tags : sequence of str
            Each epoch's ``flux_out_tag`` of `HSRDetectionModule`. Unless ``epochs`` is given,
            their dates are the frames': the attribute MJD, FRAME_MJD or DATE, or their headers.
        sigma_out_tag : str
            `Combination.sigma`, (1, y, x).
        candidates_out_tag : str
            A row for each of `Combination.sources`: σ, false-alarm chance, contrast (mag), odds,
            and the verdict: 0 for undecided, 1 companion, 2 background star and 3 missing.
        astrometry_out_tag : str
            `Combination.table`.
        contrast_out_tag : str
            Rows of a separation (arcsec) and the limit (mag) in each filter of HSR_FILTERS.
        output_dir : str or Path
            A folder for the report and the tables, as ``pynpoint-hsr combine`` writes them. It is
            created if need be, and only what an earlier run wrote is replaced.

        Examples
        --------
        >>> module = hsr.HSREpochsModule("all", ["f2019", "f2021"], "sigma", mass=1.6, parallax=12)
        """
        super().__init__(name_in)
        if not checks.is_sequence(flux_in_tags) or len(flux_in_tags) < 2:
            raise ValueError("flux_in_tags must be a list of two tags or more, one for each epoch.")
        self._epochs = [self._input(tag) for tag in flux_in_tags]
        self._sigma, self._candidates = (
            self._output(sigma_out_tag),
            self._output(candidates_out_tag),
        )
        self._astrometry = self._output(astrometry_out_tag)
        self._limits = self._output(contrast_out_tag)
        self._folder = None if output_dir is None else Path(output_dir)
        self._star = mass, mass_error, parallax, coordinates, proper_motion
        with withholding():  # Errors come now. Warnings come with the result.
            Host.of(*self._star)
        self._false_alarm, self._roi = false_alarm, roi
        self._labels = {"epoch": epochs, "filter": filters}
        self._labels |= {"center_error": center_error, "north_error": north_error}

    def _process(self) -> None:
        epochs = labelled(list(map(_read, self._epochs)), **self._labels)
        if self._folder is not None:
            require_free_for_epochs(self._folder, overwrite=True)
        found = combine(epochs, self._star, self._false_alarm, self._roi, self._execution())
        attributes = {
            "PIXSCALE": found.pixscale,
            "MJD": found.epochs.mean(),
            "HSR_ARGS": found.settings | {"false_alarm": found.false_alarm},
            "HSR_EPOCHS": found.epochs,
            "HSR_FILTERS": tuple(found.limits),
            "HSR_THRESHOLD": found.threshold,
            "HSR_LIMIT_SIGMA": found.limit_sigma,
        }
        rows = [
            (c.sigma, c.false_alarm, c.contrast, c.odds, MOTIONS.index(c.verdict))
            for c in found.sources
        ]
        tables = list(found.limits.values())
        for port, values in (
            (self._sigma, found.sigma[None]),
            (self._candidates, np.reshape(rows, (-1, 5))),
            (self._astrometry, found.table),
            (self._limits, np.column_stack([tables[0][:, 0], *(own[:, 1] for own in tables)])),
        ):
            self._write(port, values, self._epochs[0], f"{len(epochs)} epochs", attributes)
        if self._folder is not None:
            with output_folder(self._folder) as folder:
                write_combination(folder.staging, found)
                for line in folder.publish(EPOCH_RESULTS):
                    print(line)
        print(judge_epochs(found).headline)


def _read(port: InputPort) -> Epoch:
    name, record = f"The tag '{port.tag}'", attribute(port, f"HSR_{RECORD}")
    if read_format(port) and record is None and attribute(port, "HSR_THRESHOLD") is not None:
        raise without_flux(name, "HSRDetectionModule, with flux_out_tag,")
    epoch = restored(name, port.get_all(), read_pixscale(port), record)
    return replace(epoch, labels=tag_labels(stored(port)) | dict(epoch.labels))
