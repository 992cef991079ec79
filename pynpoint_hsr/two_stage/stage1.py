"""Stage 1: fit every pixel of the region, without a planet and for each time one may cross it."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Unpack

import numpy as np

from ..core.geometry import central_window
from ..core.knots import choose_knots
from ..core.notices import Notice, records_notices
from ..core.settings import Resolved, Settings, takes_settings
from ..core.types import Array
from ..dataset.dataset import Dataset, takes_dataset
from ..dataset.plan import Plan
from ..frames.frames import Frames
from ..frames.preparation import Preparation
from ..parallel.execution import Execution
from ..parallel.resources import SMALLER_JOB, require_disk, require_memory
from ..parallel.threads import one_blas_thread
from ..pixels.loading import stored_itemsize
from . import planning
from .fitting import fit_region
from .hypotheses import BlindSearch, signal_times


@dataclass(frozen=True, kw_only=True)
class Stage1Result:
    """All that stage 2 needs. Pixels are those of ``region``, in row-major order.

    Attributes
    ----------
    region : ndarray
        (y, x) mask of the modelled pixels.
    parang : ndarray
        Unwrapped angle of each fitted frame, after binning.
    signal_times : ndarray
        The frames at which a planet was supposed to cross each pixel; none in vanilla mode.
    vanilla, best : ndarray
        (pixels, frames) float32 residuals of the vanilla model and of the best hypothesis.
    hypothesis : ndarray
        (pixels,) index into ``signal_times`` of the best hypothesis, -1 where there is none.
    knots, sums, norms : ndarray
        For every hypothesis, the residuals summed into angle bins round ``knots``, (pixels,
        hypotheses, knots), and their norm, (pixels, hypotheses), which is NaN for no model.
    psf, fwhm : ndarray, float
        The centred PSF, and its FWHM in pixels.
    settings : dict
        The settings used, with defaults filled in and the solver that "auto" chose.
    conditions : tuple of str
        Names of the observing conditions used.
    notices : tuple of str
        The warnings that the run gave.
    extra_rot : float
        The `Dataset`'s, for stage 2. It is not in ``parang``.

    Examples
    --------
    >>> stage1.settings["solver"]
    'fast'
    """

    region: Array = field(repr=False)
    parang: Array = field(repr=False)
    signal_times: Array = field(repr=False)
    vanilla: Array = field(repr=False)
    best: Array = field(repr=False)
    hypothesis: Array = field(repr=False)
    knots: Array = field(repr=False)
    sums: Array = field(repr=False)
    norms: Array = field(repr=False)
    psf: Array = field(repr=False)
    fwhm: float
    pixscale: float
    settings: dict[str, Any]
    conditions: tuple[str, ...]
    notices: tuple[Notice, ...]
    extra_rot: float = 0.0


@takes_settings
@takes_dataset
@records_notices
def run_stage1(
    data: Dataset, *, execution: Execution | None = None, **settings: Unpack[Settings]
) -> Stage1Result:
    """Predict each pixel's noise from pixels that cannot hold the same planet.

    Parameters
    ----------
    cube, parang, psf
        A `Dataset` in place of all three, or these with its keywords: ADI at one wavelength.
    execution : Execution
        Cores, cluster, checkpoints and progress bar.

    Returns
    -------
    Stage1Result
        The residuals, in the units of ``cube``.

    Examples
    --------
    >>> stage1 = hsr.run_stage1(*data, pixscale=0.027, roi=(0.1, 0.5), solver="fast")
    """
    execution = execution or Execution()
    with one_blas_thread():
        preparation = Preparation.of(data, settings, execution.block)
        preparation.check_stages()
        _require_room(preparation.plan, execution)
        observation, extra_rot = preparation.for_stages(), preparation.plan.data.extra_rot
        imaging = replace(observation.imaging, parang=observation.parang + extra_rot)
        as_given = replace(observation, imaging=imaging)
        return replace(fit_stage1(as_given, execution), extra_rot=extra_rot)


def solver_for(observation: Frames) -> str:
    """Return the solver that stage 1 takes for an observation."""
    sizes = len(observation.target), int(observation.region.sum()), int(observation.usable.sum())
    return planning.choose_solver(observation.settings, *sizes)


def knots_for(observation: Frames) -> Array:
    """Return the angle knots that resolve a light curve anywhere in the region."""
    return choose_knots(observation.parang, observation.settings.roi[1], observation.fwhm)


def fit_stage1(observation: Frames, execution: Execution | None) -> Stage1Result:
    """Run stage 1 on a prepared observation."""
    settings, parang = observation.settings, observation.parang
    times = signal_times(parang, _n_hypotheses(settings))
    search = BlindSearch(observation.template, observation.shape, parang[times])
    knots, solver = knots_for(observation), solver_for(observation)
    fits = fit_region(observation, observation.region, search, knots, solver, execution, "Stage 1")
    return Stage1Result(
        region=observation.uncrop(observation.region),
        parang=parang,
        signal_times=times,
        knots=knots,
        psf=observation.template.image,
        fwhm=observation.fwhm,
        pixscale=observation.pixscale,
        settings={**settings.record(observation.pixscale), "solver": solver},
        conditions=observation.condition_names,
        notices=(),
        **fits._asdict(),
    )


def _n_hypotheses(settings: Resolved) -> int:
    return 0 if settings.mode == "vanilla" else settings.n_signal_times


def _require_room(plan: Plan, execution: Execution) -> None:
    settings, fwhm, n_frames, parang = plan.settings, plan.fwhm, plan.n_frames, plan.data.parang
    inner, outer = settings.roi
    n_targets = int(np.pi * (outer**2 - inner**2)) + 1
    rows, columns = central_window(plan.data.shape, settings.reach(fwhm))
    n_pixels = (rows.stop - rows.start) * (columns.stop - columns.start)
    solver = planning.choose_solver(settings, n_frames, n_targets, n_pixels)
    n_knots = min(len(choose_knots(parang, outer, fwhm)), n_frames)
    p = planning.n_predictors(settings, n_pixels)
    frames = float(n_frames) * n_pixels * stored_itemsize(plan.data.cubes[0], settings.binning)
    product = planning.product_bytes(n_frames, n_targets, _n_hypotheses(settings), n_knots)
    workers = execution.cpus * planning.worker_bytes(settings, solver, n_frames, fwhm, p)
    what = f"Stage 1 on {n_frames:,} frames and about {n_targets:,} pixels"
    needed = frames + 2 * product + (workers if execution.cluster is None else frames)
    require_memory(needed, what, f"{SMALLER_JOB} A lower CPU setting also saves some.")
    if execution.checkpoint is not None:
        # The checkpoints and the stored result exist side by side for a moment.
        require_disk(2 * product, Path(execution.checkpoint), what)
