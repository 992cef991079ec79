"""Simulated folders, written from each pipeline's source and not from our readers.

A planet is placed by each pipeline's own statement of where the sky is: its CD matrix, or its
formula for position angles. Every writer returns the planet as (arcsec, degrees, magnitudes).
"""

import csv
from functools import cache

import numpy as np
from astropy.io import fits
from scipy import ndimage

from pynpoint_hsr import simulate_sequence
from pynpoint_hsr.simulation.optics import Telescope

ANGLE, MAGNITUDE, MJD = 80.0, 6.0, 59000.2
# What the masks pass at 14 pixels, where the planets are: SPHERE's by spherical's tables for H23
# and YJ, and GPI's by pyKLIP's for H.
PASSED = {"IRDIS": 0.976, "IFS": 0.69, "GPI": 0.965}


@cache
def speckles(n_frames, size, fwhm, microns=None):
    return simulate_sequence(n_frames, size, fwhm=fwhm, rotation=50.0, wavelengths=microns, seed=3)


def by_matrix(matrix, separation):
    """Return the planet's (dx, dy) in pixels, for a CD matrix in units of the pixel scale."""
    east_north = separation * np.array([np.sin(np.radians(ANGLE)), np.cos(np.radians(ANGLE))])
    return np.linalg.solve(matrix, east_north)


def by_detector_angle(offset, separation):
    """The same where PA on the sky = PA on the detector + offset, both from +y towards -x."""
    turn = np.radians(ANGLE - offset)
    return np.array([-separation * np.sin(turn), separation * np.cos(turn)])


class Night:
    """(channels, frames, y, x) of speckles, to which sources are added, and the star's PSFs."""

    def __init__(self, n_frames, size, fwhm, microns=None):
        data = speckles(n_frames, size, fwhm, microns)
        self.parang, self.size = data.parang - 17.0, size
        self.cube = data.cube.reshape(-1, n_frames, size, size).astype(float)
        scalings = np.reshape(data.psf_scaling, (-1, 1, 1))
        self.psf = data.psf.reshape(len(self.cube), *data.psf.shape[-2:]) * scalings
        self.zooms = np.ones(1) if microns is None else np.array(microns) / min(microns)
        self._optics = [Telescope(size, fwhm, zoom) for zoom in self.zooms]

    def add(self, channel, frame, offset, share):
        unit = self._optics[channel].point_sources(*np.array([[0.0, offset[0]], [0.0, offset[1]]]))
        self.cube[channel, frame] += share * self.psf[channel].max() * unit[1] / unit[0].max()

    def add_planet(self, offsets, passed=1.0):
        for channel, frame in np.ndindex(self.cube.shape[:2]):
            self.add(channel, frame, offsets[frame], passed * 10 ** (-0.4 * MAGNITUDE))


def padded(cube, before):
    """Put rows and columns before the frames: one of each moves the star to N / 2."""
    return np.pad(cube, [(0, 0)] * (cube.ndim - 2) + [(before, 0)] * 2, "edge").astype("f4")


def _sphere(arm):
    microns = (1.593, 1.667) if arm == "IRDIS" else (1.0, 1.1, 1.2, 1.3)
    night = Night(14, 47, 3.2, microns)
    derot = night.parang + 135.99 - 1.75 - 100.48 * (arm == "IFS")
    night.add_planet([by_detector_angle(angle, 14) for angle in derot], PASSED[arm])
    return night, derot, np.array(microns), (14 * (0.01225 if arm == "IRDIS" else 0.00746))


def vlt_sphere(folder, arm="IRDIS", cpix=True):
    """As sph_*_combine_data and compute_angles of avigan/SPHERE."""
    night, derot, microns, separation = _sphere(arm)
    cube = padded(night.cube, 1)
    if not cpix:
        cube = np.fft.ifft2(np.fft.fft2(cube) * _half_pixel_back(cube.shape[-1])).real.astype("f4")
    fits.writeto(folder / "science_cube.fits", cube)
    fits.writeto(folder / "science_derot.fits", derot, fits.Header({"UNIT": "ADU/s"}))
    fits.writeto(folder / "wavelength.fits", 1e3 * microns)
    fits.writeto(folder / "psf_cube.fits", padded(night.psf[:, None].repeat(2, axis=1), 1))
    fits.writeto(folder / "starcenter_cube.fits", cube[:, :1])
    with (folder / "science_frames.csv").open("w", newline="") as file:
        titles = "FILE,IMG,OBJECT,INS COMB IFLT,INS2 COMB IFS,INS COMB ICOR,MJD,PARANG START,"
        titles += "PARANG,PARANG END,DEROT ANGLE"
        setup = ["HD 1", "DB_H23", "OBS_YJ", "N_ALC_YJH_S"]
        rows = [
            ["SPHER.1", k, *setup, MJD + k / 1e3, angle - 0.1, angle, angle + 0.1, derot[k]]
            for k, angle in enumerate(night.parang)
        ]
        csv.writer(file).writerows([titles.split(","), *rows])
    return separation, ANGLE, MAGNITUDE


def _half_pixel_back(size):
    phase = np.exp(1j * np.pi * np.fft.fftfreq(size))
    return np.outer(phase, phase)


def sphere_dc(folder, arm="IRDIS"):
    """As pyKLIP and users of VIP read them: both negate the angles. One frame is deselected."""
    night, derot, microns, separation = _sphere(arm)
    night.cube[:, 3] = night.cube[:, 3, ::-1] * 30
    stem, kind = (
        ("ird_convert_recenter_dc5-IRD", "") if arm == "IRDIS" else ("ifs_dc-IFS", "SPECTRAL_")
    )
    header = fits.Header({"OBJECT": "HD 1", "MJD-OBS": MJD, "PIXSCAL": separation / 14e-3})
    header["HIERARCH ESO INS COMB ICOR"] = "N_ALC_YJH_S"
    for name, data in (
        (f"SCIENCE_REDUCED_{kind}MASTER_CUBE-center_im", padded(night.cube, 1)),
        ("SCIENCE_PARA_ROTATION_CUBE-rotnth", -derot),
        ("SCIENCE_LAMBDA_INFO-lam", microns),
        ("SCIENCE_PSF_MASTER_CUBE-median_unsat", padded(night.psf, 1)),
        ("FRAME_SELECTION_VECTOR-frame_selection_vector", 1.0 * (np.arange(14) != 3)),
    ):
        fits.writeto(folder / f"{stem}_{name}.fits", data, header)
    return separation, ANGLE, MAGNITUDE


def _with_spots(night, radius, first_angle, ratios):
    """Add four spots, move each slice, and return the cubes by exposure with the spots' places."""
    rng, cubes, places = np.random.default_rng(0), [], []
    turns = np.radians(first_angle + 90 * np.arange(4))
    offsets = radius * night.zooms[:, None, None] * np.column_stack([np.cos(turns), np.sin(turns)])
    frequencies = np.fft.fftfreq(night.size)
    for frame in range(night.cube.shape[1]):
        for channel, spot in np.ndindex(len(offsets), 4):
            night.add(channel, frame, offsets[channel, spot], ratios[channel] * rng.normal(1, 0.03))
        # Pointing, and the atmosphere's dispersion.
        shifts = rng.normal((1.6, -1.2), 0.4) + np.outer(night.zooms - 1, (2.0, 1.0))
        phases = [
            np.exp(-2j * np.pi * (x * frequencies + y * frequencies[:, None])) for x, y in shifts
        ]
        cubes.append(np.fft.ifft2(np.fft.fft2(night.cube[:, frame]) * phases).real.astype("f4"))
        places.append((night.size - 1) / 2 + shifts[:, None] + offsets)
    return cubes, places


def _spot_cards(places):
    indices = np.ndindex(places.shape[:2])
    return {f"SATS{k}_{n}": "{:.3f} {:.3f}".format(*places[k, n]) for k, n in indices}


def gpi(folder, version=1.6):
    """As gpi_update_wcs_basic.pro. The star is 8 mag brighter than the simulator's, as GPI's is.

    On this date true north adds 0.45 degrees, which the pipeline notes since its version 1.6.
    """
    microns, boost = (1.5, 1.6, 1.7, 1.8), 10**3.2
    night = Night(12, 81, 2.9, microns)
    turns = np.radians(-(360 - night.parang) + 23.5 + 0.45 - 90)
    night.add_planet(
        [by_matrix([[np.cos(t), np.sin(t)], [-np.sin(t), np.cos(t)]], 14) for t in turns],
        PASSED["GPI"],
    )
    cubes, places = _with_spots(night, 25, 20, [1.74e-4 * boost] * 4)
    for k, cube in enumerate(cubes):
        primary = {"INSTRUME": "GPI", "OBJECT": "HD 1", "IFSFILT": "IFSFILT_H_G1213"}
        primary |= {"OCCULTER": "FPM_H_G6225"}
        primary |= {"IFSROTAT": 23.95, "PACAL_ER": 0.12} if version >= 1.6 else {}
        own = {"AVPARANG": night.parang[k], "MJD-AVG": MJD + k / 1e3, "CTYPE3": "WAVE"}
        own |= {"CUNIT3": "microns", "CRVAL3": 1.5, "CD3_3": 0.1, "CRPIX3": 1.0}
        own |= {"ITIME": 4.32, "COADDS0": 2}
        hdus = [
            fits.PrimaryHDU(header=fits.Header(primary | {"APODIZER": "APOD_H_G6205"})),
            fits.ImageHDU(cube, fits.Header(own | _spot_cards(places[k])), "SCI"),
            fits.ImageHDU(np.zeros(cube.shape, "u1"), name="DQ"),
        ]
        fits.HDUList(hdus).writeto(folder / f"S20200531S{k:04d}_spdc_distorcorr.fits")
    return 14 * 0.014161, ANGLE, MAGNITUDE + 8


def charis(folder, fitted=False, mjd=MJD):
    """As addWCS of charis-dep, with pyKLIP's north. Only ``fitted`` cubes have cards of spots."""
    microns = 1.2 * np.exp(0.08 * np.arange(4))
    night, amplitude = Night(12, 71, 2.2, tuple(microns)), 0.15
    turns = np.radians(-(night.parang + 113.5))
    night.add_planet(
        [by_matrix([[-np.cos(t), -np.sin(t)], [-np.sin(t), np.cos(t)]], 11) for t in turns]
    )
    # As get_charis_sat_contrast.pro of charis-dpp.
    ratios = (
        10 ** (-0.4 * (7.5037 if mjd < 57995 else 6.412))
        * (amplitude / 0.025) ** 2
        * (1.55 / microns) ** 2
    )
    # pyKLIP's _spotloc, for a grid of 11.2 λ/D that is 2 degrees from its usual 27.
    cubes, places = _with_spots(night, 11.2 * 1.2e-6 / 8.2 * 206265 / 0.015, 25, ratios)
    for k, cube in enumerate(cubes):
        primary = {"OBJECT": "HD 1", "MJD": mjd + k / 1e3, "PARANG": night.parang[k]}
        primary |= {"LAM_MIN": 1200.0, "DLOGLAM": 0.08, "FILTNAME": "Broadband", "EXPTIME": 8.64}
        primary |= {"X_GRDST": "XYdiag", "X_GRDSEP": 11.2, "X_GRDAMP": amplitude}
        own = {"CTYPE3": "AWAV-LOG", "CUNIT3": "nm", "CRVAL3": 1200.0, "CDELT3": 96.0, "CRPIX3": 1}
        hdus = [
            fits.PrimaryHDU(header=fits.Header(primary)),
            fits.ImageHDU(cube, fits.Header(own | (_spot_cards(places[k]) if fitted else {}))),
            fits.ImageHDU(np.ones_like(cube)),
        ]
        fits.HDUList(hdus).writeto(folder / f"CRSA{k:08d}_cube.fits")
    return 11 * 0.01615, ANGLE, MAGNITUDE


def naco(folder):
    """Cubes that end with their mean, off-centre, with the CD matrix of real NACO headers."""
    night = Night(24, 45, 3.8)
    turns = np.radians(night.parang - 91.0)
    night.add_planet(
        [by_matrix([[-np.cos(t), np.sin(t)], [np.sin(t), np.cos(t)]], 13) for t in turns]
    )
    for k in range(4):
        own, start = slice(6 * k, 6 * k + 6), MJD + k / 100
        header = fits.Header({"INSTRUME": "NAOS+CONICA", "MJD-OBS": start})
        cards = {"DET DIT": 100.0, "DET NDIT": 6, "DPR TYPE": "OBJECT", "INS PIXSCALE": 0.02719}
        cards |= {"OBS TARG NAME": "HD 1", "INS OPTI6 ID": "L_prime", "INS OPTI5 ID": "empty"}
        ends = night.parang[own][[0, -1]]
        cards |= {"ADA POSANG": ends[0] - 91, "ADA POSANG END": ends[1] - 91, "ADA PUPILPOS": 88.44}
        cards |= {"TEL PARANG START": ends[0], "TEL PARANG END": ends[1]}
        header.update({f"HIERARCH ESO {key}": value for key, value in cards.items()})
        frames = padded(night.cube[0, own], 6)[:, 3:]
        fits.writeto(folder / f"NACO.{k}.fits", np.vstack([frames, frames.mean(0)[None]]), header)
    fits.writeto(folder.parent / "psf.fits", night.psf[0], overwrite=True)
    return 13 * 0.02719, ANGLE, MAGNITUDE


def naco_dithers(folder, step=22, core=None, ghosts=False, masked=False, companion=None, seed=0):
    """Eight cubes without their sky, whose star is ``step`` pixels from the middle in x and y.

    Returns the planet, and the star's (x, y) in each cube. The offsets' cards are stale. ``core``
    says what saturation leaves, and with ``ghosts`` each cube's sky was its neighbour.
    ``companion`` is the (pixels, degrees, magnitudes) of a second source.
    """
    night, rng, size = Night(48, 61, 3.8), np.random.default_rng(seed), 111
    turns = np.radians(night.parang)
    matrices = [[[-np.cos(t), np.sin(t)], [np.sin(t), np.cos(t)]] for t in turns]
    night.add_planet([by_matrix(matrix, 15) for matrix in matrices])
    for k, angle in enumerate(night.parang):
        night.add(0, k, (0, 0), not masked)
        if companion:
            offset = by_detector_angle(angle + ANGLE - companion[1], companion[0])
            night.add(0, k, offset, 10 ** (-0.4 * companion[2]))
    taper = np.clip((30 - np.hypot(*(np.indices((61, 61)) - 30))) / 8, 0, 1)
    wide = np.pad(night.cube[0] * taper, [(0, 0), (25, 25), (25, 25)])
    quadrants = np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)] * 2)
    shifts = (1.3, -0.6) + step * quadrants + rng.normal(0, 0.6 * bool(step), (8, 2))
    cubes, peak = [], night.psf.max()
    for frames, (x, y) in zip(np.split(wide, 8), shifts, strict=True):
        frames = np.fft.ifft2(ndimage.fourier_shift(np.fft.fft2(frames), (0, y, x))).real
        frames += rng.normal(0, 2e-5 * peak, frames.shape)
        if core:
            excess = frames - 0.05 * peak
            left = {"flat": 0, "hollow": -np.minimum(0.2 * excess, 0.06 * peak), "blank": np.nan}
            frames = np.where(excess > 0, 0.05 * peak + left[core], frames)
        cubes.append(frames)
    for k, angles in enumerate(np.split(night.parang, 8)):
        header = fits.Header({"INSTRUME": "NAOS+CONICA", "MJD-OBS": MJD + k / 100})
        cards = {
            "DET DIT": 100.0,
            "DET NDIT": 6,
            "INS PIXSCALE": 0.02719,
            "SEQ CUMOFFSETX": 9.0 * k,
        }
        cards |= {"ADA POSANG": angles[0], "ADA POSANG END": angles[-1]}
        cards |= {"INS OPTI1 ID": "AGPM" if masked else "FLM_27"}
        header.update({f"HIERARCH ESO {key}": value for key, value in cards.items()})
        frames = cubes[k] - (cubes[k ^ 1].mean(axis=0) if ghosts else 0)
        fits.writeto(folder / f"NACO.{k}.fits", frames.astype("f4"), header)
    fits.writeto(folder.parent / "psf.fits", night.psf[0], overwrite=True)
    return (15 * 0.02719, ANGLE, MAGNITUDE), (size - 1) / 2 + shifts


def camera(folder, east_is_right=False):
    """A frame per file, with the position angle of its y axis in the card ROTANG."""
    night, sign = Night(16, 41, 3.5), 1 if east_is_right else -1
    turns = np.radians(night.parang)
    night.add_planet(
        [
            by_matrix([[sign * np.cos(t), np.sin(t)], [-sign * np.sin(t), np.cos(t)]], 12)
            for t in turns
        ]
    )
    for k, frame in enumerate(night.cube[0]):
        cards = {
            "ROTANG": night.parang[k],
            "OBJECT": "HD 1",
            "FILTER": "Ha",
            "EXPTIME": 8.64,
            "MJD-OBS": MJD + k / 1e3,
        }
        fits.writeto(folder / f"frame{k}.fits", frame.astype("f4"), fits.Header(cards))
    fits.writeto(folder.parent / "psf.fits", night.psf[0], overwrite=True)
    return 12 * 0.008, ANGLE, MAGNITUDE
