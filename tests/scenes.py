"""Small simulated sequences and measurements that several test files share."""

from functools import cache

import numpy as np
import pytest
from scipy import optimize

from pynpoint_hsr import Dataset, Execution, detect_planets, inject_planet, simulate_sequence
from pynpoint_hsr.core.geometry import polar_grid
from pynpoint_hsr.frames.preparation import Preparation

ONE_CORE = Execution(cpus=1)
PLANET = (0.35, 60.0, 6.5)
#: The settings of the reference results, in pixels.
REFERENCE = {"roi": (0, 24), "predictor_radius": 16, "mirror_radius": 16, "exclusion_radius": 9}


@cache
def scene(n_frames=48, size=45, planets=(PLANET,), **options):
    simulation = simulate_sequence(n_frames, size, planets=planets, **options)
    for array in (simulation.cube, simulation.parang, simulation.psf):
        array.flags.writeable = False
    return simulation


def pixel_of(shape, separation, angle):
    """Return the (y, x) of a separation in pixels and a position angle."""
    theta = np.radians(angle)
    y0, x0 = (shape[0] - 1) / 2, (shape[1] - 1) / 2
    return y0 + separation * np.cos(theta), x0 - separation * np.sin(theta)


def fit_source(image, separation, angle):
    """Return the peak, separation and angle of a Gaussian fitted near a position."""
    y0, x0 = pixel_of(image.shape, separation, angle)
    y, x = np.indices(image.shape)
    near = np.hypot(y - y0, x - x0) < 4
    scale = np.abs(image[near]).max()

    def gaussian(_, height, yc, xc, sigma):
        return height * np.exp(-((y[near] - yc) ** 2 + (x[near] - xc) ** 2) / (2 * sigma**2))

    height, yc, xc, _ = optimize.curve_fit(gaussian, None, image[near] / scale, [1, y0, x0, 2])[0]
    dy, dx = yc - (image.shape[0] - 1) / 2, xc - (image.shape[1] - 1) / 2
    return height * scale, np.hypot(dy, dx), np.degrees(np.arctan2(-dx, dy)) % 360


def true_peak(simulation, magnitude):
    return simulation.psf.max() * simulation.psf_scaling * 10 ** (-0.4 * magnitude)


def gaussian(shape, y, x, fwhm):
    rows, columns = np.indices(shape)
    return np.exp(-4 * np.log(2) * ((rows - y) ** 2 + (columns - x) ** 2) / fwhm**2)


def preparation(data, settings=None, **changes):
    """Return the preparation of a simulation, with lengths in pixels and any fact replaced."""
    given = {name: getattr(data, name) for name in ("cube", "parang", "psf")}
    given |= {"reference": data.reference, "wavelengths": data.wavelengths}
    return Preparation.of(Dataset(**given | changes), settings or {})


def search(data, **changes):
    """Search a simulation on one core and without the null check, with any argument replaced."""
    names = ("cube", "parang", "psf", "pixscale", "psf_scaling", "reference", "wavelengths")
    given = {name: getattr(data, name, None) for name in names}
    return detect_planets(**given | {"execution": ONE_CORE, "null_check": False} | changes)


def search_night(night, **changes):
    """Do the same for the keywords of a night of `kinds`."""
    return detect_planets(**night | {"execution": ONE_CORE, "null_check": False} | changes)


def assert_found(result, planets, pixels=0.6, magnitudes=0.3):
    """The candidates are these planets, in this order, and nothing else."""
    assert len(result.candidates) == len(planets)
    for candidate, (separation, angle, contrast) in zip(result.candidates, planets, strict=True):
        y, x = pixel_of(result.sigma.shape, separation / result.pixscale, angle)
        assert np.hypot(candidate.x - x, candidate.y - y) < pixels
        assert abs(candidate.separation - separation) < pixels * result.pixscale
        assert abs((candidate.angle - angle + 180) % 360 - 180) < 4
        assert abs(candidate.contrast - contrast) < magnitudes, candidate


def depth(data, place=(0.35, 200.0), magnitude=11.0, **changes):
    """Return the magnitude of a planet that reaches five times the noise of its ring."""
    scales = {name: getattr(data, name) for name in ("pixscale", "psf_scaling", "wavelengths")}
    cube = changes.pop("cube", data.cube)
    shape = {"spectrum": changes.pop("planet_spectrum", None)}
    added = inject_planet(cube, data.parang, data.psf, place, magnitude, **scales, **shape)
    empty, full = (search(data, cube=c, **changes).statistic for c in (cube, added))
    y, x = np.rint(pixel_of(empty.shape, place[0] / data.pixscale, place[1])).astype(int)
    ring = np.abs(polar_grid(empty.shape)[0] - place[0] / data.pixscale) < data.fwhm
    return magnitude + 2.5 * np.log10((full - empty)[y, x] / np.nanstd(empty[ring]) / 5)


def slow_except(values, *quick):
    """Return a test's parameters, of which all but the ``quick`` ones run only with -m slow."""
    return [v if v in quick else pytest.param(v, marks=pytest.mark.slow) for v in values]
