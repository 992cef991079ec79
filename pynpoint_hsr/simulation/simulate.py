"""A seeded simulator of pupil-tracking sequences with speckles, photon noise and planets."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import psutil
from astropy import units as u

from ..conditions.result import Conditions
from ..core import checks
from ..core.types import Array
from .optics import Telescope, Wavefront, halo, planet_images, red_noise
from .weather import Weather

# Wavefront errors: rms (rad), slope of the power spectrum, lifetime as a share of the sequence.
# The last is the turbulence that the adaptive optics leaves, new in every frame.
_WAVEFRONTS = (
    (0.25, 2.5, np.inf),
    (0.06, 2.5, 0.5),
    (0.03, 2.5, 0.05),
    (0.03, 2.5, 1e-9),
)
# What each channel adds, in the same form.
_CHROMATIC = (0.02, 2.5, 0.5)
_REFERENCE_FLUX, _HOPS = 1.4, 3
_LEAK = 0.08
# The smooth halo's peak over the star's, and its relative scatter in time.
_HALO_PEAK = 0.015
_HALO_SCATTER = 0.06
_STAR_PEAK = 5.0e4
# Variances in a frame of a 100-frame sequence: of the background, and per count of starlight.
_BACKGROUND_VARIANCE = 12.0
_PHOTON_VARIANCE = 0.05
_BLOCK = 64
_MAX_SIZE = 2048
# The conditions to which single pixels respond.
_LOCAL_DRIVERS = ("detector_temperature", "relative_humidity", "wind_speed_w")


@dataclass(frozen=True)
class Simulation:
    """A simulated sequence and the truth about it.

    Attributes
    ----------
    cube : ndarray
        Background-subtracted frames (frame, y, x), float32, with the star at the centre.
    parang : ndarray
        Parallactic angle of each frame, in degrees.
    psf : ndarray
        Noise-free image (y, x) of the star without the coronagraph, with a peak of 1.
    psf_scaling : float
        Factor that brings `psf` to the star's flux in a frame.
    pixscale : float
        Arcseconds per pixel.
    fwhm : float
        Full width at half maximum of `psf`, in pixels.
    planets : tuple
        Separation (arcsec), position angle (deg) and contrast (mag) of each planet.
    frame_mjd : ndarray
        Mid-exposure time of each frame (MJD, UTC). The sequence lasts an hour, across midnight.
    conditions : Conditions
        The paper's twelve observing conditions at those times.
    seed : int
        The seed that it was made with.
    lone_pixels : dict
        With ``lone_drift``, the (row, column) of the pixel that follows each condition.
    reference : ndarray or None
        With ``n_reference``, the frames of the other star.
    wavelengths : ndarray or None
        If they were given. `cube`, `psf` and `reference` then have a first axis of channels.

    Examples
    --------
    >>> night.cube.shape
    (40, 41, 41)
    """

    cube: Array
    parang: Array
    psf: Array
    psf_scaling: float
    pixscale: float
    fwhm: float
    planets: tuple[tuple[float, float, float], ...]
    frame_mjd: Array
    conditions: Conditions
    seed: int
    lone_pixels: dict[str, tuple[int, int]]
    reference: Array | None = None
    wavelengths: Array | None = None


def simulate_sequence(
    n_frames: checks.Count = 100,
    size: checks.Count = 65,
    *,
    fwhm: checks.Scalar = 4.0,
    rotation: checks.Scalar = 60.0,
    planets: checks.Positions = (),
    pixscale: checks.Scalar = 0.027,
    seed: checks.Count = 0,
    weather: checks.Scalar = 0.0,
    pixel_drift: checks.Scalar = 0.0,
    lone_drift: checks.Scalar = 0.0,
    n_reference: checks.Count = 0,
    wavelengths: Any = None,
) -> Simulation:
    """Simulate a coronagraphic sequence taken in pupil-tracking mode.

    The sequence always stands for the same observing time, so more frames are shorter and
    noisier ones. The noise does not depend on `planets`: two runs with one seed differ by
    their planets alone.

    Parameters
    ----------
    n_frames : int
        Number of frames.
    size : int
        Width of a frame in pixels, odd or even.
    fwhm : float
        Full width at half maximum of the PSF, in pixels.
    rotation : float
        Field rotation in degrees. The angles run evenly from minus to plus half of it.
    planets : sequence of (float, float, float)
        Separation (arcsec), position angle (deg) and contrast (mag) of each planet, as for
        PynPoint's ``FakePlanetModule``.
    pixscale : float
        Arcseconds per pixel.
    seed : int
        Seed of all random numbers.
    weather : float
        How strongly the conditions act on the whole frame: the seeing and the coherence time on
        the halo, the wind on its shape, and every condition on a wavefront error of its own.
        At 0 they have no effect, and at 1 about as much as the other slow changes.
    pixel_drift : float
        How strongly each pixel responds, with random gains of its own, to the detector's
        temperature, the humidity and the vertical wind, in units of the background noise.
    lone_drift : float
        For each condition, one pixel follows it by this many times the background noise. No
        other pixel shows that signal, so only the condition can predict it.
    n_reference : int
        For RDI: frames of a brighter star without planets, visited up to three times.
    wavelengths : array_like
        Makes an IFS cube. ``fwhm`` holds at the shortest, and the planets' spectra are flat.

    Returns
    -------
    Simulation
        The frames, their angles and the PSF.

    Examples
    --------
    >>> night = hsr.simulate_sequence(40, 41, planets=[(0.35, 60, 7)])
    """
    n_frames, size = checks.count(n_frames, "n_frames"), checks.count(size, "size", 3)
    fwhm, pixscale = checks.positive(fwhm, "fwhm", u.pix), checks.pixel_scale(pixscale)
    rotation, seed = checks.degrees(rotation, "rotation"), checks.count(seed, "seed", 0)
    weather = checks.number(weather, "weather")
    pixel_drift = checks.number(pixel_drift, "pixel_drift")
    lone_drift = checks.number(lone_drift, "lone_drift")
    n_reference = checks.count(n_reference, "n_reference", 0)
    given = None if wavelengths is None else np.ravel(checks.real_array(wavelengths, "wavelengths"))
    relative = [checks.positive(w, "A wavelength") for w in ([1.0] if given is None else given)]
    relative = [wavelength / min(relative) for wavelength in relative]
    total = n_frames + n_reference
    _check_size(total * len(relative), size, fwhm)
    listed = _check_planets(planets, (size - 1) / 2 * pixscale)
    sources = [(r / pixscale, angle, 10 ** (-mag / 2.5)) for r, angle, mag in listed]
    parang = np.linspace(-rotation / 2, rotation / 2, n_frames)
    on_target = np.ones(total, dtype=bool)
    visits = (np.arange(n_reference) * _HOPS // max(n_reference, 1) + 0.5) * n_frames / _HOPS
    on_target[visits.astype(int) + np.arange(n_reference)] = False
    angles = np.zeros(total)
    angles[on_target] = parang
    brightness = np.where(on_target, 1, _REFERENCE_FLUX).astype(np.float32)[:, None, None]

    telescopes = [Telescope(size, fwhm, wavelength) for wavelength in relative]
    n_samples, root = telescopes[0].n_samples, np.random.default_rng(seed)
    detector, air, *streams = root.spawn(2 + len(_WAVEFRONTS))
    wavefronts = [
        Wavefront(n_samples, rms, slope, lifetime * total, rng)
        for (rms, slope, lifetime), rng in zip(_WAVEFRONTS, streams, strict=True)
    ]
    strength = np.exp(_HALO_SCATTER * red_noise(total, 0.03 * total, air))

    night = Weather(seed)
    frame_mjd = night.frame_mjd(total)
    anomalies = night.anomalies(frame_mjd)
    background = np.sqrt(_BACKGROUND_VARIANCE * n_frames / 100)
    effects = _Effects(anomalies, n_samples, size, root.spawn(1)[0])
    rms, slope, lifetime = _CHROMATIC
    chromatic = [
        Wavefront(n_samples, rms, slope, lifetime * total, rng) for rng in root.spawn(len(relative))
    ]

    cube = np.empty((len(relative), total, size, size), np.float32)
    for start in range(0, total, _BLOCK):
        block = slice(start, start + _BLOCK)
        count = len(angles[block])
        phase = np.sum([w.advance(count) for w in wavefronts], axis=0)
        if weather:
            phase += weather * effects.phase(block)
        for k, (telescope, wavelength) in enumerate(zip(telescopes, relative, strict=True)):
            profile = _STAR_PEAK * _HALO_PEAK * halo(size, fwhm * wavelength) / wavelength**2
            glow = strength[block, None, None].astype(np.float32) * profile.astype(np.float32)
            if weather:
                glow *= np.exp(weather * effects.log_halo(block))
            own = phase if given is None else (phase + chromatic[k].advance(count)) / wavelength
            star = brightness[block] * (_STAR_PEAK * telescope.star(own, _LEAK) + glow)
            variance = (_BACKGROUND_VARIANCE + _PHOTON_VARIANCE * star) * (n_frames / 100)
            noise = np.sqrt(variance) * detector.standard_normal(star.shape, dtype=np.float32)
            if pixel_drift:
                noise += pixel_drift * background * effects.pixels(block)
            light = _STAR_PEAK * planet_images(telescope, angles[block], sources)
            cube[k, block] = star + noise + light * on_target[block, None, None]

    lone_pixels = effects.lone_pixels if lone_drift else {}
    for name, (y, x) in lone_pixels.items():
        cube[:, :, y, x] += lone_drift * background * anomalies[name]

    psf = np.array([t.point_sources(np.zeros(1), np.zeros(1))[0] for t in telescopes], dtype=float)
    channels = 0 if given is None else slice(None)
    reference = cube[:, ~on_target][channels] if n_reference else None
    cube, frame_mjd = cube[:, on_target] if n_reference else cube, frame_mjd[on_target]
    truth = listed, frame_mjd, night.conditions(frame_mjd), seed, lone_pixels, reference, given
    return Simulation(cube[channels], parang, psf[channels], _STAR_PEAK, pixscale, fwhm, *truth)


class _Effects:
    """What the conditions do to a block of frames, given their departures from the usual."""

    def __init__(
        self, anomalies: dict[str, Array], n_samples: int, size: int, rng: np.random.Generator
    ) -> None:
        self._anomalies = anomalies
        self._shapes = {
            name: Wavefront(n_samples, 0.015, 2.5, np.inf, rng).advance(1)[0] for name in anomalies
        }
        gains = rng.standard_normal((len(_LOCAL_DRIVERS), size, size))
        self._gains = dict(zip(_LOCAL_DRIVERS, gains / np.sqrt(len(gains)), strict=True))
        radius = np.hypot(*(np.indices((size, size)) - (size - 1) / 2))
        ring = np.argwhere(np.abs(radius - 0.3 * size) <= max(0.1 * size, 1.0))
        places = ring[rng.permutation(len(ring))].tolist()
        self.lone_pixels = {name: (y, x) for name, (y, x) in zip(anomalies, places, strict=False)}
        axis = np.arange(size) - (size - 1) / 2
        elongation = (axis + 1j * axis[:, None]) ** 2 / (axis**2 + axis[:, None] ** 2 + 1)
        self._halo = {
            "seeing": np.full((size, size), 0.08),
            "coherence_time": np.full((size, size), -0.04),
            "wind_speed_u": 0.04 * elongation.real,
            "wind_speed_v": 0.04 * elongation.imag,
        }

    def phase(self, block: slice) -> Array:
        return self._combine(self._shapes, block)

    def log_halo(self, block: slice) -> Array:
        return self._combine(self._halo, block)

    def pixels(self, block: slice) -> Array:
        return self._combine(self._gains, block)

    def _combine(self, patterns: dict[str, Array], block: slice) -> Array:
        weights = np.column_stack([self._anomalies[name][block] for name in patterns])
        return np.tensordot(weights, np.array(list(patterns.values())), 1)


def _check_size(n_frames: int, size: int, fwhm: float) -> None:
    if not 1 <= fwhm <= size:
        raise ValueError(f"fwhm must be between 1 pixel and the frame's {size}, not {fwhm:g}.")
    if size > _MAX_SIZE:
        raise ValueError(f"size is {size}, above the simulator's limit of {_MAX_SIZE} pixels.")
    if 4 * n_frames * size**2 > psutil.virtual_memory().total:
        raise ValueError(
            f"{n_frames} frames of {size} x {size} pixels take {4e-9 * n_frames * size**2:.0f} GB, "
            "more than this computer's memory. Ask for fewer or smaller frames."
        )


def _check_planets(planets: Any, half_width: float) -> tuple[tuple[float, float, float], ...]:
    meaning = "(separation in arcsec, position angle, contrast in mag)"
    listed = []
    for r, angle, contrast in checks.rows(planets, "Each planet", 3, meaning):
        r = checks.number(r, "A planet's separation", u.arcsec)
        if not 0 <= r <= 1.5 * half_width:
            raise ValueError(
                f"A planet at {r:g} arcsec is outside the frames, which reach {half_width:.3g} "
                "arcsec from the star. Give its separation in arcsec, or enlarge the frames."
            )
        angle = checks.degrees(angle, "A planet's position angle")
        listed.append((r, angle, checks.number(contrast, "A planet's contrast", u.mag)))
    return tuple(listed)
