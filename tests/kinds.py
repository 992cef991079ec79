"""A small simulated night of every kind of data, for the property test and the benchmarks.

Lengths are in pixels, and the PSF has the star's flux.
"""

from functools import cache
from unittest import mock

import numpy as np
from scipy import ndimage, signal

from pynpoint_hsr import inject_planet, simulate_sequence
from pynpoint_hsr.simulation import simulate
from pynpoint_hsr.simulation.optics import Telescope

from scenes import pixel_of
from told import told

#: The simulator's keywords, and a planet of 12 to 20 sigma as (separation, angle, magnitude).
KINDS = {
    "short": ({"n_frames": 36, "size": 41, "rotation": 80.0}, (12, 60, 6.0)),
    "long": ({"n_frames": 500, "size": 41, "rotation": 70.0}, (12, 60, 6.5)),
    "references": (
        {"n_frames": 30, "size": 45, "rotation": 25.0, "n_reference": 24},
        (14, 60, 6.0),
    ),
    "few": (
        {"n_frames": 2, "size": 49, "rotation": 12.0, "n_reference": 6, "fwhm": 2.6},
        (16, 60, 6.5),
    ),
    "channels": (
        {
            "n_frames": 12,
            "size": 49,
            "rotation": 35.0,
            "fwhm": 3.2,
            "wavelengths": (1, 1.1, 1.2, 1.3),
        },
        (15, 60, 6.5),
    ),
    "lobed": (
        {"n_frames": 4, "size": 61, "rotation": 14.0, "n_reference": 6, "fwhm": 2.2},
        (17, 60, 5.5),
    ),
}


class LyotTelescope(Telescope):
    """An oblong pupil with a grid of holes, whose PSF has a long core and six bright lobes."""

    def __init__(self, *arguments):
        super().__init__(*arguments)
        y, x = np.meshgrid(self._axis, self._axis, indexing="ij")
        turns = np.radians([10, 70, 130])
        grid = sum(np.cos(2 * np.pi * 4.2 * (x * np.cos(t) + y * np.sin(t))) for t in turns)
        pupil = self.pupil * (grid > 0.0) * (np.hypot(1.35 * x, y) < 0.5)
        self.pupil = (pupil / pupil.sum()).astype(np.float32)


@cache
def _simulated(kind, seed):
    with mock.patch.object(simulate, "Telescope", LyotTelescope if kind == "lobed" else Telescope):
        return simulate_sequence(seed=seed, **KINDS[kind][0])


def empty_night(kind, seed=0):
    """Return the keywords of a `Dataset` without planets, in arrays of its own."""
    data = _simulated(kind, seed)
    return {
        "cube": data.cube.astype(float),
        "parang": data.parang.copy(),
        "psf": data.psf * data.psf_scaling,
        "reference": None if data.reference is None else data.reference.astype(float),
        "wavelengths": data.wavelengths,
    }


def with_source(night, separation, angle, magnitude, width=0.0):
    """Return the night with a planet, or with a galaxy of this FWHM before the PSF blurs it."""
    arrays, place = (night["cube"], night["parang"], night["psf"]), (separation, angle)
    light = inject_planet(*arrays, place, magnitude, wavelengths=night["wavelengths"]) - arrays[0]
    if width:
        blur = signal.windows.gaussian(2 * int(1.5 * width) + 1, width / 2.355)
        kernel = np.outer(blur, blur) / blur.sum() ** 2
        light = signal.fftconvolve(light, kernel[(None,) * (light.ndim - 2)], "same", axes=(-2, -1))
    return night | {"cube": night["cube"] + light}


def night_of(kind, seed=0):
    """Return a night with the planet of its kind."""
    return with_source(empty_night(kind, seed), *KINDS[kind][1])


@cache
def _planet_light(kind, seed):
    data, (separation, angle, magnitude) = _simulated(kind, seed), KINDS[kind][1]
    psfs = data.psf * data.psf_scaling * 10 ** (-0.4 * magnitude)
    shape, middle = data.cube.shape[-2:], (np.array(psfs.shape[-2:]) - 1) / 2
    offsets = [middle - pixel_of(shape, separation, angle - turn) for turn in data.parang]
    light = [
        [ndimage.affine_transform(psf, np.eye(2), by, shape, order=5) for by in offsets]
        for psf in psfs.reshape(-1, *psfs.shape[-2:])
    ]
    return np.reshape(light, data.cube.shape)


def independent_night(kind, seed=0):
    """Return the same with a planet that scipy placed, so that no fault of ours can cancel."""
    night = empty_night(kind, seed)
    return night | {"cube": night["cube"] + _planet_light(kind, seed)}


def airy_like(psf, fwhm):
    """Return the Airy pattern, of the same peak, that a user might give for want of the PSF."""
    return psf.max() * Telescope(25, fwhm).point_sources(np.zeros(1), np.zeros(1))[0].astype(float)


def trusted(found):
    """Return the candidates of a search that no verdict and no notice casts doubt on."""
    doubted = [k for one in told(found, "could_be_speckles") for k in one.values["candidates"]]
    numbered = enumerate(found.candidates, 1)
    return [c for k, c in numbered if c.verdict == "point source" and k not in doubted]
