"""Where the search is known to do worse: holes, slight drift, rings and few frames.

    python benchmarks/weak_spots.py [PART ...]

But for the part "speckles", the nights are the property test's: each kind of tests/kinds.py.
"""

import warnings
from collections.abc import Callable, Iterable
from typing import Any

import joblib
import numpy as np
from harness import run_parts  # This puts the tests' helpers on the path.

# isort: split
from damage import DAMAGE, damaged, move, to_all_frames
from disks import ring_for, with_disk
from kinds import KINDS, night_of, trusted

from pynpoint_hsr import (
    Candidate,
    Detection,
    Execution,
    HSRWarning,
    detect_planets,
    simulate_sequence,
)
from pynpoint_hsr.core.geometry import to_xy

SEEDS = range(4000, 4010)
#: The keywords of a `Dataset`.
Keywords = dict[str, Any]


def search(night: Keywords, **keywords: Any) -> Detection:
    """Return the search on one core, without its null check."""
    with warnings.catch_warnings(action="ignore", category=HSRWarning):
        execution = Execution(cpus=1, progress=False)
        return detect_planets(**night, null_check=False, execution=execution, **keywords)


def planet_in(found: Detection, kind: str) -> Candidate | None:
    """Return the candidate within half a FWHM of the planet that this kind of night has."""
    x, y = to_xy(*KINDS[kind][1][:2], found.sigma.shape)
    return next((c for c in found.candidates if np.hypot(c.x - x, c.y - y) < found.fwhm / 2), None)


def contrast_error(found: Detection, kind: str) -> float:
    """Return the magnitudes by which the planet reads too faint, or NaN if it is lost."""
    planet = planet_in(found, kind)
    return planet.contrast - KINDS[kind][1][2] if planet else np.nan


def _each_kind(trial: Callable[[str, int], Any]) -> Iterable[tuple[str, np.ndarray]]:
    """Yield each kind of night with the results of its trials, as (figures, seeds)."""
    for kind in KINDS:
        jobs = (joblib.delayed(trial)(kind, seed) for seed in SEEDS)
        yield kind, np.transpose(joblib.Parallel(2)(jobs))


def _span(errors: np.ndarray) -> str:
    found = errors[np.isfinite(errors)]
    span = f", {found.min():+.2f} to {found.max():+.2f} mag too faint" if len(found) else ""
    return f"{len(found)} of {len(errors)} found{span}"


def _under_holes(kind: str, seed: int) -> list[float]:
    night, (separation, angle, _) = night_of(kind, seed), KINDS[kind][1]
    shape, fwhm = night["cube"].shape[-2:], KINDS[kind][0].get("fwhm", 4.0)
    x, y = to_xy(separation, angle - night["parang"].mean(), shape)
    rows, columns = np.indices(shape)
    errors = []
    for width in (1, 2):
        hole, holed = np.hypot(columns - x, rows - y) < width * fwhm / 2, dict(night)
        to_all_frames(holed, lambda frames, hole=hole: np.where(hole, np.nan, frames))
        errors.append(contrast_error(search(holed), kind))
    return errors


def holes() -> None:
    """Missing pixels in the middle of a planet's path: a disc one FWHM wide, and one of two."""
    for kind, errors in _each_kind(_under_holes):
        print(f"  {kind}: {'; '.join(map(_span, errors))}", flush=True)


def _sigma_lost_to_drift(kind: str, seed: int) -> float:
    night = night_of(kind, seed)
    steady, turn = search(night), np.random.default_rng(seed).uniform(0, 2 * np.pi)
    steps = np.linspace(0, 1, len(night["parang"]))
    # The rms is per axis.
    length = 0.035 * steady.fwhm * np.sqrt(2) / steps.std()
    move(night, length * np.outer(steps, [np.sin(turn), np.cos(turn)]))
    before, after = planet_in(steady, kind), planet_in(search(night), kind)
    return 1 - (after.sigma if after else 0.0) / before.sigma


def drift() -> None:
    """The share of a planet's σ that a drift of 0.035 FWHM rms costs: the mean, and the most."""
    for kind, lost in _each_kind(_sigma_lost_to_drift):
        print(f"  {kind}: {lost.mean():.0%}, {lost.max():.0%}", flush=True)


def _with_ring(night: Keywords, magnitude: float) -> Keywords:
    """Return the night with a ring whose tips lie at right angles to the planet."""
    return with_disk(night, ring_for(night, magnitude, inclination=65, angle=150))[0]


def _false_candidates(found: Detection, kind: str) -> list[str]:
    others = [c for c in found.candidates if c is not planet_in(found, kind)]
    return [f"{c.sigma:.1f}σ{'' if c in trusted(found) else ' (doubted)'}" for c in others]


def _beside_a_bright_ring(kind: str, seed: int) -> list[float]:
    found = search(_with_ring(night_of(kind, seed), 3.0), disk=True)
    false = _false_candidates(found, kind)
    undoubted = sum("doubted" not in own for own in false)
    blamed = any(notice.code == "reference_cleaned" for notice in found.notices)
    return [contrast_error(found, kind), len(false), undoubted, blamed]


def bright_rings() -> None:
    """With disk=True, a planet beside a ring that is only 3 mag below the PSF's peak."""
    for kind, (errors, false, undoubted, blamed) in _each_kind(_beside_a_bright_ring):
        print(
            f"  {kind}: {_span(errors)}; {false.sum():.0f} false candidates, {undoubted.sum():.0f} "
            f"with no doubt; a reference is said to have light in {blamed.sum():.0f}",
            flush=True,
        )


def _ring_and_damage(kind: str, seed: int) -> str:
    """Return what a search gives beside the planet, unless a message names the damage."""
    rng = np.random.default_rng([seed, list(KINDS).index(kind)])
    # These two add a source of their own.
    names = rng.choice(sorted(set(DAMAGE) - {"galaxy", "same star"}), rng.integers(1, 4), False)
    night, names = damaged(_with_ring(night_of(kind, seed), 6.0), kind, names, seed)
    try:
        found = search(night, disk=True)
        said = [notice.code for notice in found.notices]
    except ValueError as error:
        found, said = None, [getattr(error, "code", None)]
    if any(code in said for name in names for code in DAMAGE[name].codes):
        return "named"
    if found is None or planet_in(found, kind) is None:
        return f"lost to {names}"
    return ", ".join(_false_candidates(found, kind)) or "right"


def damaged_rings() -> None:
    """With disk=True, a planet beside a ring in frames with one to three kinds of damage."""
    for kind, outcomes in _each_kind(_ring_and_damage):
        print(f"  {kind}: {'; '.join(outcomes)}", flush=True)


def _false_planets(options: Keywords, seed: int) -> tuple[bool, bool]:
    data = simulate_sequence(seed=seed, **options)
    found = search({name: getattr(data, name) for name in ("cube", "parang", "psf", "reference")})
    return bool(found.candidates), bool(trusted(found))


def speckles() -> None:
    """Of 1,000 empty nights of few frames: those with a candidate, and with one of no warning."""
    still = {"size": 49, "rotation": 0.0, "n_reference": 4}
    cases = {
        "1 frame": still | {"n_frames": 1},
        "2 frames, no rotation": still | {"n_frames": 2},
        "2 frames, 12° apart": KINDS["few"][0],
    }
    for name, options in cases.items():
        jobs = (joblib.delayed(_false_planets)(options, seed) for seed in range(10_000, 11_000))
        print(f"  {name}: {np.sum(joblib.Parallel(2)(jobs), axis=0)}", flush=True)


PARTS = {part.__name__: part for part in (holes, drift, bright_rings, damaged_rings, speckles)}


if __name__ == "__main__":
    run_parts(__doc__, PARTS)
