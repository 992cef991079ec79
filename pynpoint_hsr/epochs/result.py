"""What `combine_epochs` returns."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..core.notices import Notice
from ..core.types import Array

#: A candidate's verdicts. Stored tables hold their numbers, so new ones go at the end.
MOTIONS = ("undecided", "companion", "background star", "missing")
UNDECIDED, COMPANION, BACKGROUND_STAR, MISSING = MOTIONS


@dataclass(frozen=True)
class CombinedCandidate:
    """A source that the epochs show together. Its arrays have a value for each, in the order given.

    Attributes
    ----------
    separation, angle : ndarray
        In arcsec and degrees: measured where an epoch shows it at 3σ, and else on the best track.
    separation_error, angle_error : ndarray
        With the errors of the calibration that are known. NaN where the position is the track's.
    sigma : float
        Of all epochs along the best track, in Gaussian σ.
    false_alarm : float
        The chance that noise alone reaches ``sigma`` along any of the tracks that were searched.
    epoch_sigma : ndarray
        Each epoch's own σ at that position, NaN where it has no test.
    contrast, contrasts : float, dict
        In magnitudes: in the filter that shows it best, and by the name of each filter.
    odds : float
        How many times likelier its positions are for a bound orbit than for a distant star. NaN
        without the star's proper motion, or if under two epochs give a position.
    verdict : str
        "companion" or "background star" from odds of 10 either way, "missing" if an epoch should
        show it and does not, and else "undecided".
    missing : ndarray
        The mask of those epochs.
    stamps : ndarray
        (epochs, y, x) of σ round it, north up, at the result's pixel scale.

    Examples
    --------
    >>> together.candidates[0].separation.round(2)
    array([0.35, 0.35])
    """

    separation: Array
    angle: Array
    separation_error: Array
    angle_error: Array
    sigma: float
    false_alarm: float
    epoch_sigma: Array
    contrast: float
    contrasts: dict[str, float]
    odds: float
    verdict: str
    missing: Array
    stamps: Array = field(repr=False)


@dataclass(frozen=True)
class Combination:
    """The result of `combine_epochs`.

    Attributes
    ----------
    candidates : tuple of CombinedCandidate
        The sources whose false-alarm chance is under ``false_alarm``, best first.
    unconfirmed : tuple of CombinedCandidate
        Candidates of single epochs that do not pass together. They are numbered after those.
    sigma : ndarray
        (y, x) of the best σ of the orbits that pass each position at the mean of the ``epochs``.
        Being the best of many, it is 1 to 3 in noise. Candidates, once refined, get more.
    threshold, false_alarm : float
        The σ from which a track is a candidate, and the chance that noise gives one.
    limits : dict
        The contrast curve in each filter, by its name: rows of arcsec and magnitudes.
    limit_sigma, limit_false_alarm : float
        The σ of those limits. It has the chance that one epoch's threshold has in its own map.
    epochs : ndarray
        The MJD of each.
    labels : tuple of dict
        Each epoch's `Detection.labels` as they were used, with its ``name`` in the messages.
    pixscale, fwhm : float
        Those of the sharpest epoch, in arcsec per pixel and in pixels.
    settings : dict
        What was given of the star, and the region searched, in arcsec.
    notices : tuple of str
        The text of each warning that was given.

    Examples
    --------
    >>> together.candidates[0].sigma > together.threshold
    True
    """

    candidates: tuple[CombinedCandidate, ...]
    unconfirmed: tuple[CombinedCandidate, ...]
    sigma: Array = field(repr=False)
    threshold: float
    false_alarm: float
    limits: dict[str, Array] = field(repr=False)
    limit_sigma: float
    limit_false_alarm: float
    epochs: Array
    labels: tuple[dict[str, Any], ...] = field(repr=False)
    pixscale: float
    fwhm: float
    settings: dict[str, Any] = field(repr=False)
    notices: tuple[Notice, ...] = field(repr=False)

    @property
    def sources(self) -> tuple[CombinedCandidate, ...]:
        """The candidates and then the unconfirmed, as the messages and the report number them."""
        return self.candidates + self.unconfirmed

    @property
    def table(self) -> Array:
        """A row per source and epoch: its number, MJD, separation, angle, errors and σ."""
        rows = [
            np.column_stack(
                np.broadcast_arrays(
                    number,
                    self.epochs,
                    *(c.separation, c.angle, c.separation_error, c.angle_error, c.epoch_sigma),
                )
            )
            for number, c in enumerate(self.sources, 1)
        ]
        return np.reshape(rows, (-1, 7))
