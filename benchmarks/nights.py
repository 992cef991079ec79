"""The sequences without planets that the benchmarks search, real and simulated."""

import sys
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

from pynpoint_hsr import Detection, detect_planets, inject_planet, simulate_sequence
from pynpoint_hsr.core.geometry import polar_grid
from pynpoint_hsr.simulation.optics import Telescope, Wavefront

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tutorials"))
import betapic
import jwst_files

#: The simulator's keywords for each kind of night.
KINDS: dict[str, dict[str, Any]] = {
    "short": {"n_frames": 100, "size": 57},
    "long": {"n_frames": 3000, "size": 57, "rotation": 80.0, "weather": 1.0},
    "reference": {"n_frames": 120, "size": 57, "rotation": 10.0, "n_reference": 60},
    "spectral": {"n_frames": 30, "rotation": 30.0, "wavelengths": np.linspace(1.0, 1.4, 8)},
}
#: The contrast in those channels of a planet that has a methane band.
METHANE = np.array([0.8, 1.0, 1.0, 0.7, 0.2, 0.05, 0.05, 0.1])


@dataclass(frozen=True)
class Night:
    """The arguments of a search, with lengths in pixels. The PSF has the star's flux."""

    cube: np.ndarray
    parang: np.ndarray
    psf: np.ndarray
    fwhm: float
    reference: Any = None
    wavelengths: np.ndarray | None = None

    def call(self, function: Any, *arguments: Any, **keywords: Any) -> Any:
        """Return what the search, the photometry or a contrast curve gives for this night."""
        own = {"reference": self.reference, "wavelengths": self.wavelengths}
        return function(self.cube, self.parang, self.psf, *arguments, **own | keywords)

    def search(self, **keywords: Any) -> Detection:
        """Return the blind search, without its null check."""
        return self.call(detect_planets, null_check=False, **keywords)

    def with_planets(self, planets: Iterable[Any], spectrum: Any = None) -> "Night":
        """Return the night with planets of (separation, angle, magnitude)."""
        cube, shape = self.cube, {"wavelengths": self.wavelengths, "spectrum": spectrum}
        for *place, magnitude in planets:
            cube = inject_planet(cube, self.parang, self.psf, place, magnitude, **shape)
        return replace(self, cube=cube)


def simulated(seed: int, **options: Any) -> Night:
    """Return a night of the simulator."""
    data = simulate_sequence(seed=seed, **options)
    psf = data.psf * data.psf_scaling
    return Night(data.cube, data.parang, psf, data.fwhm, data.reference, data.wavelengths)


def turbulent(seed: int, n_frames: int = 2000, size: int = 57) -> Night:
    """Return short exposures in which the atmosphere's speckles rule, and not the instrument's."""
    rng, telescope, peak = np.random.default_rng(seed), Telescope(size, 4.0), 1e6
    # Of each wavefront error: its rms in radians, and its lifetime in frames.
    errors = (0.15, np.inf), (0.04, 0.3 * n_frames), (0.25, 2.0)
    fronts = [Wavefront(telescope.n_samples, rms, 2.5, life, rng) for rms, life in errors]
    star = peak * telescope.star(sum(front.advance(n_frames) for front in fronts), 0.08)
    psf = peak * telescope.point_sources(np.zeros(1), np.zeros(1))[0]
    return Night(rng.poisson(star + 100) - 100.0, np.linspace(0, 60, n_frames), psf, 4.0)


def unskewed(seed: int, n_frames: int = 100, size: int = 57) -> Night:
    """Return long exposures: a few strong patterns whose strengths vary as Gaussians."""
    night, rng = simulated(seed, n_frames=n_frames, size=size), np.random.default_rng(seed)
    level = np.median(night.cube, axis=0)
    patterns = 0.2 * level * _speckles(rng, (4, size, size), night.fwhm)
    cube = level + np.tensordot(rng.standard_normal((n_frames, 4)), patterns, 1)
    return replace(night, cube=cube + rng.normal(0, np.sqrt(np.abs(level) + 10), cube.shape))


def with_open_loop(night: Night, seed: int) -> Night:
    """Return the night with a sixth of its frames five times as noisy, as if the AO had failed."""
    rng, cube = np.random.default_rng(seed), night.cube.copy()
    bad = rng.choice(len(cube), len(cube) // 6, replace=False)
    cube[bad] += 5 * cube.std(axis=0) * _speckles(rng, cube[bad].shape, night.fwhm)
    return replace(night, cube=cube)


def with_wind(night: Night, seed: int) -> Night:
    """Return the night with a noisy sector that stays north on the sky, like a wind-driven halo."""
    turn = np.radians(polar_grid(night.cube.shape[1:])[1] + night.parang[:, None, None])
    scatter = 1.5 * night.cube.std(axis=0) * np.exp(4 * (np.cos(turn) - 1))
    noise = _speckles(np.random.default_rng(seed), night.cube.shape, night.fwhm, 10)
    return replace(night, cube=night.cube + scatter * noise)


def _speckles(
    rng: np.random.Generator, shape: tuple[int, ...], fwhm: float, lifetime: float = 0
) -> np.ndarray:
    noise = ndimage.gaussian_filter(rng.standard_normal(shape), (lifetime, *[fwhm / 2.355] * 2))
    return noise / noise.std()


def library(seed: int, n_stars: int, n_frames: int, unlike: float) -> list[np.ndarray]:
    """Return other stars for the night of a seed. The share ``unlike`` of each is another night."""
    alike = simulate_sequence(60, 57, seed=seed, n_reference=n_stars * n_frames).reference
    stars = []
    for k in range(n_stars):
        other = simulate_sequence(60, 57, seed=1000 * seed + k + 1, n_reference=n_frames).reference
        stars.append((1 - unlike) * alike[k::n_stars] + unlike * other)
    return stars


def beta_pictoris(margin: int = 0) -> Night:
    """Return the real sequence less its planet, and less ``margin`` pixels at each edge."""
    data = betapic.load(planet=False)
    inner = slice(margin, data.cube.shape[-1] - margin)
    return Night(data.cube[:, inner, inner], data.parang, data.psf * data.psf_scaling, 4.7)


def jwst(star: str, half: int = 60) -> Night:
    """Return the frames of a star within ``half`` pixels, with the empty stars as references."""
    (cube, parang), window = (
        jwst_files.load(star),
        np.s_[:, 60 - half : 61 + half, 60 - half : 61 + half],
    )
    others = [jwst_files.load(name)[0][window] for name in jwst_files.EMPTY_STARS if name != star]
    return Night(cube[window], parang, jwst_files.model_psf(cube), jwst_files.FWHM, others)
