"""The covariance between the pixels of a patch, as in PACO, estimated from every frame."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import fft, linalg

from ..core.geometry import center
from ..core.order import in_batches
from ..core.types import Array
from ..parallel.execution import Execution, Result, run_jobs
from .interface import Filtered, Hints, Samples
from .patches import Patch, filter_modes, lay_patches, speckle_shapes

# So many of the slowest cosine modes in time hold most of a planet, and are left out of the
# covariance. In RDI the field turns little, so a planet lies in fewer modes. Tuned for depth.
_SLOW_MODES, _SLOW_WITH_REFERENCES = 12, 3
# How far from a source's path the patches are filtered again. From the geometry.
_FILTER_REACH_IN_FWHM = 2.5
# A patch reaches this many taper lengths beyond the pixels whose result it keeps. From the
# geometry.
_MARGIN = 1.1
# Sizes of work, for speed and memory alone.
_PIXELS_PER_JOB = 2000
_FRAMES_PER_BLOCK = 4096


def taper_reach(n_frames: int) -> float:
    """Return the taper length in FWHM: more frames can measure the covariance further out."""
    return float(np.clip((n_frames / 100) ** 0.45, 1, 3))


def temporal_modes(is_reference: Array, has_level: bool) -> Array:
    """Return orthonormal (modes, samples), slowest first.

    They are the cosine transforms of the target's samples and of the references'. If all share an
    unknown static pattern (``has_level``), only the difference of the two means is kept.
    """
    blocks = [fft.dct(np.eye(n), norm="ortho", axis=0) for n in np.bincount(is_reference)]
    order = np.argsort(np.concatenate([np.arange(len(b)) / len(b) for b in blocks]), kind="stable")
    modes = linalg.block_diag(*blocks)[order]
    if has_level:
        means = modes[: len(blocks)]
        differences = linalg.null_space(means.sum(axis=1)[None]).T @ means
        modes = np.vstack([differences, modes[len(blocks) :]])
    return modes.astype(np.float32)


class PatchCovariance:
    """A `NoiseModel` of the covariance between pixels: a mode mₖ becomes Σᵢ vᵢ (vᵢᵀmₖ) / (λᵢ ρᵢₖ).

    vᵢ and λᵢ are the eigenvectors and eigenvalues of a patch's covariance, and ρᵢₖ rescales λᵢ for
    the k-th cosine mode in time. See "Between pixels, from all frames" in docs/method.md.

    ``fast`` is (frames, y, x): the weighted departures of all frames from their samples, if any.
    """

    def __init__(self, samples: Samples, fast: Array, execution: Execution) -> None:
        self._samples = samples
        self._n_frames = max(len(fast), len(samples.weights))
        self._basis = temporal_modes(samples.stars > 0, samples.has_level)
        self._reach = taper_reach(self._n_frames) * samples.fwhm
        self._patches = lay_patches(samples.usable, samples.wanted, round(_MARGIN * self._reach))
        self._grams: list[Any] = [0.0] * len(self._patches)
        if len(fast):
            shared, jobs = fast.reshape(len(fast), -1), _batches(self._patches)
            results = run_jobs(_gram_job, shared, jobs, execution, "Fast noise")
            self._grams = [result[str(k)] for result in results for k in range(len(result))]

    def filter(self, parts: Sequence[Array], hints: Hints) -> Filtered:
        """Estimate the noise from the first part, and apply its C⁻¹ to each."""
        samples, shape, focus, like = self._samples, parts[0].shape, hints.focus, hints.like
        parts = [samples.centred(part) for part in parts]
        modes = self._basis @ np.reshape(parts, (len(parts), shape[0], -1))
        filtered, shapes = np.zeros_like(modes), dict(like.memory[0]) if like else {}
        if like:
            filtered[0] = like.memory[1]
        reach = _FILTER_REACH_IN_FWHM * samples.fwhm
        chosen = [
            k
            for k, patch in enumerate(self._patches)
            if focus is None or focus.distance.flat[patch.pixels[patch.kept]].min() < reach
        ]
        jobs = _batches([self._patches[k] for k in chosen])
        known = iter([shapes.get(k) or self._grams[k] for k in chosen])
        jobs = [[(patch, next(known)) for patch in job] for job in jobs]
        reference_share, evens = float(np.mean(samples.stars > 0)), _needs_evening(samples)
        shared = (modes, shape[1:], self._reach, self._n_frames, reference_share, evens)
        results = run_jobs(_filter_job, shared, jobs, hints.for_jobs, f"{hints.label} patches")
        done = ((result, n) for result in results for n in range(len(result) // 3))
        for k, (result, n) in zip(chosen, done, strict=True):
            patch, shapes[k] = self._patches[k], (result[f"values{n}"], result[f"vectors{n}"])
            filtered[:, :, patch.pixels[patch.kept]] = result[f"modes{n}"]
        series = self._basis.T @ filtered * samples.weights[:, None]
        memory = shapes, filtered[0].copy()
        return Filtered([part.reshape(shape) for part in series], parts[0].std(axis=0), memory)


def _batches(patches: Sequence[Patch]) -> list[Any]:
    size = max(1, _PIXELS_PER_JOB // max((len(patch.pixels) for patch in patches), default=1))
    return in_batches(patches, size)


def _gram_job(fast: Array, patches: Sequence[Patch]) -> Result:
    grams = {}
    for n, patch in enumerate(patches):
        blocks = (own.take(patch.pixels, axis=1) for own in in_batches(fast, _FRAMES_PER_BLOCK))
        grams[str(n)] = np.asarray(sum(block.T @ block for block in blocks))
    return grams


def _filter_job(
    shared: tuple[Array, Any, float, int, float, bool], job: Sequence[tuple[Patch, Any]]
) -> Result:
    """Filter patches. Each comes with its eigenvectors, or the Gram matrix of its fast noise."""
    modes, shape, reach, n_frames, reference_share, evens = shared
    result = {}
    for n, (patch, known) in enumerate(job):
        own = modes.take(patch.pixels, axis=2)
        if not isinstance(known, tuple):
            slow = _SLOW_WITH_REFERENCES if reference_share else _SLOW_MODES
            quick = own[0, min(slow, own.shape[1] // 4) :]
            quick = _evened(quick) if evens else quick
            covariance = (known + quick.T @ quick * (n_frames / (own.shape[1] + 1))) / n_frames
            places = np.column_stack(np.divmod(patch.pixels, shape[1])) - center(shape)
            known = speckle_shapes(covariance, places, reach)
        result[f"values{n}"], result[f"vectors{n}"] = known
        result[f"modes{n}"] = filter_modes(own, known[0], known[1], patch.kept, reference_share)
    return result


def _needs_evening(samples: Samples) -> bool:
    """Return whether the strongest modes of an RDI sequence would mislead the covariance.

    They do if they are the differences between a library's stars, or if a planet moves through
    them. In star hopping with little rotation they are the drift, which is to be learnt.
    """
    n_references = len(np.unique(samples.stars[samples.stars > 0]))
    return n_references > 1 or (n_references == 1 and samples.planets_move)


def _evened(modes: Array) -> Array:
    """Return (modes, pixels) at one power, so that the strongest few do not rule."""
    power = np.mean(modes**2, axis=1, keepdims=True)
    return modes * np.sqrt(np.median(power) / np.maximum(power, 1e-30))
