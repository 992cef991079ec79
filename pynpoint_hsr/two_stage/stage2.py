"""Stage 2: choose each pixel's residuals, and combine them into the signal estimate."""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from ..core import checks
from ..core.checks import Positions, Scalar
from ..core.derotation import derotated_mean
from ..core.notices import Notice, notify, records_notices
from ..core.sharing import shares_nothing
from ..core.types import Array
from ..dataset.injection import inside_region
from ..parallel.execution import Execution, Result, run_jobs
from ..parallel.threads import one_blas_thread
from ..psf.template import Template
from ..ridge.summary import AngleBins
from ..sky.source import Source
from .hypotheses import path_pixels
from .light_curves import source_series
from .matching import PixelSummaries, match_fractions
from .selection import select_arcs
from .stage1 import Stage1Result

_PIXELS_PER_JOB = 256


@dataclass(frozen=True, kw_only=True)
class Stage2Result:
    """The signal estimate and the steps towards it. Maps have the frames' shape.

    Attributes
    ----------
    estimate : ndarray
        Derotated mean of the chosen residuals, in input units; 0 outside the region.
    hypothesis : ndarray
        Frame at which a planet would best explain each pixel; NaN where there is none.
    match_fraction : ndarray
        How well the other pixels on that planet's path agree; NaN where there is no hypothesis.
    polar, correlation : ndarray
        The match fraction, weighted by separation, and its correlation with an arc. Rows are 0.5
        pixels of separation, and columns 1 degree of position angle before derotation.
    mask : ndarray
        The pixels that take a signal model's residuals and not the vanilla ones.
    region, residuals : ndarray
        The modelled pixels, and their chosen (pixels, frames) residuals before derotation.

    Examples
    --------
    >>> residuals = stage2.residual_stack(slice(0, 10))
    """

    estimate: Array = field(repr=False)
    hypothesis: Array = field(repr=False)
    match_fraction: Array = field(repr=False)
    polar: Array = field(repr=False)
    correlation: Array = field(repr=False)
    mask: Array = field(repr=False)
    region: Array = field(repr=False)
    residuals: Array = field(repr=False)
    pixscale: float
    notices: tuple[Notice, ...]

    def residual_stack(self, frames: slice = slice(None)) -> Array:
        """Return the chosen residuals as (frames, y, x), with 0 outside the region."""
        series = self.residuals[:, frames].T
        stack = np.zeros((len(series), *self.region.shape), dtype=series.dtype)
        stack[:, self.region] = series
        return stack


@shares_nothing
@records_notices
def run_stage2(
    stage1: Stage1Result,
    *,
    extra_rot: Scalar = 0.0,
    mask: ArrayLike | None = None,
    positions: Positions | None = None,
    execution: Execution | None = None,
) -> Stage2Result:
    """Find the planets' arcs in stage 1's result, and make the signal estimate.

    The estimate suits pictures and photometry. Since only selected pixels get a signal model, its
    score is no evidence of a planet; `detect_planets` gives that.

    Parameters
    ----------
    stage1 : Stage1Result
        The result of `run_stage1`.
    extra_rot : float
        Further rotation of the estimate in degrees, as in PynPoint. Left at 0, the `Dataset`'s.
    mask : array_like
        (y, x) of 0 and 1, in place of the automatic selection.
    positions : sequence of (float, float)
        (separation, position angle) of companions in the derotated image, in place of the
        automatic selection. It may be empty. The pixels on their paths get their hypotheses.
    execution : Execution
        Cores or cluster.

    Returns
    -------
    Stage2Result
        The estimate in the units of the frames, and the maps that lead to it.

    Examples
    --------
    >>> stage2 = hsr.run_stage2(stage1, positions=[(0.35, 60)])
    """
    if not isinstance(stage1, Stage1Result):
        raise ValueError(f"Stage 2 takes the result of run_stage1, not a {type(stage1).__name__}.")
    rotation = checks.degrees(extra_rot, "extra_rot") or stage1.extra_rot
    user_mask, companions = _check_selection(stage1, mask, positions)
    with one_blas_thread():
        evidence = evidence_of(stage1, Template.from_image(stage1.psf, stage1.fwhm))
        match = match_all(evidence, execution or Execution())
        result = combine(stage1, evidence, match, rotation, user_mask, companions)
    if len(stage1.signal_times) and not result.mask.any():
        cause = "No planet was found" if user_mask is None else "The mask selects no pixel"
        notify("vanilla_estimate", f"{cause}, so this is the vanilla estimate.")
    return result


def evidence_of(stage1: Stage1Result, template: Template) -> PixelSummaries:
    """Return the part of stage 1's result that the match fraction needs."""
    return PixelSummaries(
        region=stage1.region,
        template=template,
        bins=AngleBins(stage1.parang, stage1.knots),
        peak_angles=stage1.parang[stage1.signal_times],
        hypothesis=stage1.hypothesis,
        sums=stage1.sums,
        norms=stage1.norms,
    )


def combine(
    stage1: Stage1Result,
    evidence: PixelSummaries,
    match: Array,
    rotation: float = 0.0,
    user_mask: Array | None = None,
    companions: Array | None = None,
) -> Stage2Result:
    """Do all that follows the match fraction, which is given for each pixel of the region."""
    region, match_map = stage1.region, _as_map(stage1.region, match)
    crossing = _as_map(region, np.append(evidence.peak_angles, np.nan)[stage1.hypothesis])
    found = select_arcs(match_map, crossing, evidence.template, stage1.knots)
    if companions is not None:
        chosen, residuals = _along_paths(stage1, evidence, companions + np.array([0, rotation]))
    else:
        chosen = (found.mask if user_mask is None else user_mask) & np.isfinite(crossing)
        residuals = np.where(chosen[region][:, None], stage1.best, stage1.vanilla)
    return Stage2Result(
        estimate=np.where(region, derotated_mean(residuals.T, region, stage1.parang - rotation), 0),
        hypothesis=_as_map(region, np.append(stage1.signal_times, np.nan)[stage1.hypothesis]),
        match_fraction=match_map,
        polar=found.polar,
        correlation=found.correlation,
        mask=chosen,
        region=region,
        residuals=residuals,
        pixscale=stage1.pixscale,
        notices=stage1.notices,
    )


def _check_selection(
    stage1: Stage1Result, mask: ArrayLike | None, positions: Positions | None
) -> tuple[Array | None, Array | None]:
    if mask is not None and positions is not None:
        raise ValueError("Both a mask and candidates were given for the selection. Give one.")
    values = companions = None
    if positions is not None:
        scale, shape = stage1.pixscale, stage1.region.shape
        places, roi = checks.positions(positions, scale, least=0), stage1.settings["roi"]
        companions = places[
            inside_region(places, np.divide(roi, scale), scale, shape, stage1.fwhm / 2)
        ]
    if mask is not None:
        values = np.nan_to_num(np.squeeze(checks.real_array(mask, "The mask")))
        if values.shape != stage1.region.shape:
            raise ValueError(
                f"The mask has shape {values.shape} and the frames {stage1.region.shape}. "
                "Give one image of the frames' size."
            )
        if not np.isin(values, (0, 1)).all():
            raise ValueError("The mask must hold only 0 and 1. Threshold it first.")
        values = values == 1
    selects = (values is not None and values.any()) or (companions is not None and len(companions))
    if selects and len(stage1.signal_times) == 0:
        raise ValueError(
            'Stage 1 ran with mode="vanilla", so there is no signal model to select. '
            'Run it with mode="signal_fitting" or "signal_masking".'
        )
    return values, companions


def _as_map(region: Array, values: Array) -> Array:
    image = np.full(region.shape, np.nan)
    image[region] = values
    return image


def match_all(evidence: PixelSummaries, execution: Execution) -> Array:
    """Return the match fraction of every pixel of the region."""
    n_pixels = len(evidence.hypothesis)
    if len(evidence.peak_angles) == 0:
        return np.full(n_pixels, np.nan)
    jobs = np.array_split(np.arange(n_pixels), -(-n_pixels // _PIXELS_PER_JOB))
    results = run_jobs(_match_job, evidence, jobs, replace(execution, checkpoint=None), "Stage 2")
    return np.concatenate([result["match"] for result in results])


def _match_job(evidence: PixelSummaries, which: Array) -> Result:
    return {"match": match_fractions(evidence, which)}


def _along_paths(
    stage1: Stage1Result, evidence: PixelSummaries, companions: Array
) -> tuple[Array, Array]:
    """Give the pixels on each companion's path the hypothesis for the time at which it passes."""
    region, knots, template = stage1.region, stage1.knots, evidence.template
    chosen, residuals = np.zeros_like(region), stage1.vanilla.copy()
    row_of = np.cumsum(region) - 1
    for separation, angle in companions:
        companion = Source(separation, angle)
        path = path_pixels(template, companion, region, knots)
        if not path.any():
            continue
        pixels = np.flatnonzero(path & ~chosen)
        passing = knots[
            source_series(template, companion, pixels, region.shape, knots).argmax(axis=1)
        ]
        time = np.abs(passing[:, None] - evidence.peak_angles).argmin(axis=1)
        has_model = np.isfinite(stage1.norms[row_of[pixels], time])
        pixels, time = pixels[has_model], time[has_model]
        rows = row_of[pixels]
        # Only the best hypothesis is stored frame by frame. Of the others, the angle-binned sums
        # hold all that survives in the derotated mean.
        rebuilt = evidence.bins.with_sums(stage1.vanilla[rows], stage1.sums[rows, time])
        is_best = (time == stage1.hypothesis[rows])[:, None]
        residuals[rows] = np.where(is_best, stage1.best[rows], rebuilt)
        chosen.flat[pixels] = True
    return chosen, residuals
