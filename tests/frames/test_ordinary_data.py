"""Data as people have it gives the clean result, in every method."""

import re
import warnings
from functools import cache

import numpy as np
import pytest
from astropy import units as u
from astropy.io import fits
from pynpoint import FitsReadingModule, ParangReadingModule
from scipy import ndimage

from pynpoint_hsr import (
    HSRContrastCurveModule,
    HSRDetectionModule,
    HSRPhotometryModule,
    HSRStage1Module,
    HSRStage2Module,
    compute_contrast_curve,
    detect_planets,
    measure_photometry,
    run_stage1,
    run_stage2,
)
from pynpoint_hsr.core.notices import recording
from pynpoint_hsr.psf.measured import prepare_psf

from pipelines import run, store
from scenes import ONE_CORE, PLANET, fit_source, scene, slow_except
from told import codes, gives

ROI = (0.2, 0.5)
RING = {"separation": (0.4, 0.45, 0.1), "angle": (200, 360, 180)}


def two_stage(flux, **arguments):
    stage1 = run_stage1(**arguments, solver="fast", n_signal_times=12)
    peak = fit_source(run_stage2(stage1, execution=ONE_CORE).estimate, 13, 60)[0]
    return peak / flux / prepare_psf(arguments["psf"]).peak


def detection(flux, **arguments):
    found = detect_planets(**arguments, psf_scaling=flux, null_check=False).candidates
    assert len(found) == 1
    return 10 ** (-0.4 * found[0].contrast)


def photometry(flux, **arguments):
    result = measure_photometry(
        **arguments, positions=[(0.36, 61)], psf_scaling=flux, n_injections=3
    )
    return 10 ** (-0.4 * result.contrast[0])


def limit(flux, companion=PLANET, **arguments):
    curve = compute_contrast_curve(**arguments, **RING, psf_scaling=flux, companions=[companion])
    return 10 ** (-0.4 * curve.contrast[0])


METHODS = (two_stage, detection, photometry, limit)


def clean_arguments(size=45):
    simulation = scene(size=size)
    return {
        "cube": np.rint(simulation.cube).astype(float),
        "parang": simulation.parang.copy(),
        "psf": simulation.psf.astype(np.float32).astype(float),
        "pixscale": 0.027,
        "flux": simulation.psf_scaling,
        "roi": ROI,
        "execution": ONE_CORE,
    }


def measure(methods=METHODS, **arguments):
    fluxes, notices = [], []
    for method in methods:
        with warnings.catch_warnings(action="error", category=RuntimeWarning), recording() as given:
            fluxes.append(method(**arguments))
        notices += [notice for notice in given if notice.code != "positions_assumed"]
    return np.array(fluxes), notices


@cache
def clean():
    return measure(**clean_arguments())[0]


def read_only(array):
    array = np.asfortranarray(array)
    array.flags.writeable = False
    return array


SAME = {
    "big-endian float32": lambda a: {n: a[n].astype(">f4") for n in ("cube", "psf")},
    "integers": lambda a: {"cube": a["cube"].astype(np.int16)},
    "read-only": lambda a: {n: read_only(a[n]) for n in ("cube", "psf", "parang")},
    "unit 1e-12": lambda a: {n: a[n] * 1e-12 for n in ("cube", "psf")},
    "unit 1e9": lambda a: {n: a[n] * 1e9 for n in ("cube", "flux")},
    "angles that wrap at 360, (T, 1)": lambda a: {"parang": a["parang"][:, None] % 360},
    "PSF cube": lambda a: {"psf": np.array([0.5 * a["psf"], 1.5 * a["psf"]])},
    "lists, NumPy scalars and quantities": lambda a: {
        "parang": np.radians(a["parang"]) * u.rad,
        "pixscale": 27 * u.mas / u.pix,
        "roi": [200 * u.mas, np.float32(0.5)],
        "flux": np.float64(a["flux"]),
        "binning": np.int64(1),
        "psf": a["psf"].tolist(),
    },
}


ROUNDED = [form for form in SAME if re.search("unit|angles|quantities", form)]


@pytest.mark.parametrize("form", slow_except(SAME, "integers", "read-only", "unit 1e-12"))
def test_the_same_information_gives_the_same_result(form):
    arguments = clean_arguments()
    assert np.abs(arguments["cube"]).max() < 2**15
    fluxes, notices = measure(**arguments | SAME[form](arguments))
    # Other units round differently; other types of the same numbers do not.
    np.testing.assert_allclose(fluxes, clean(), rtol=1e-4 if form in ROUNDED else 0)
    assert notices == []


def damaged(where, value):
    def change(arguments):
        arguments["cube"][where] = value
        return {}

    return change


RADIUS = np.hypot(*(np.indices((45, 45)) - 22))
KEPT = np.r_[0:20, 27:48]
COUNTS = {"stuck pixels": 3, "stray NaN": 1, "stray inf": 2, "blank frame": 1, "NaN frame": 1}
CLOSE = {
    "NaN border": (damaged(np.s_[:, RADIUS > 20], np.nan), "masked_pixels"),
    "zeroed centre": (damaged(np.s_[:, RADIUS < 5], 0), "masked_pixels"),
    "stuck pixels": (damaged(np.s_[:, [28, 16, 5], [11, 33, 9]], 3e4), "dead_pixels"),
    "stray NaN": (damaged(np.s_[24, 28, 11], np.nan), "missing_values"),
    "stray inf": (damaged(np.s_[[3, 9], 29, 12], [np.inf, -np.inf]), "missing_values"),
    "blank frame": (damaged(np.s_[7], 0), "blank_frames"),
    "NaN frame": (damaged(np.s_[0], np.nan), "blank_frames"),
    "not square": (lambda a: {"cube": a["cube"][:, 2:-2]}, None),
    "even size": (lambda a: clean_arguments(44), None),
    "even by odd": (
        lambda a: {"cube": ndimage.shift(a["cube"], (0, -0.5, 0), mode="nearest")[:, :-1]},
        None,
    ),
    "decreasing angles": (lambda a: {n: a[n][::-1] for n in ("cube", "parang")}, None),
    "a gap in the angles": (lambda a: {n: a[n][KEPT] for n in ("cube", "parang")}, None),
    "PSF of even size": (
        lambda a: {"psf": ndimage.shift(a["psf"], -0.5, order=5)[:-1, :-1]},
        None,
    ),
    "PSF larger than the frame": (lambda a: {"psf": np.pad(a["psf"], 60)}, None),
    "PSF off-centre": (lambda a: {"psf": ndimage.shift(a["psf"], (0.7, -1.4), order=5)}, None),
}


@pytest.mark.parametrize("form", CLOSE)
@pytest.mark.slow
def test_the_flux_stays_within_a_tenth_and_damage_is_reported(form):
    arguments, (change, report) = clean_arguments(), CLOSE[form]
    fluxes, notices = measure(**arguments | change(arguments))
    np.testing.assert_allclose(fluxes[:3], clean()[:3], rtol=0.1)
    # The limit is a property of the noise, of which some forms hold other samples.
    assert fluxes[3] == pytest.approx(clean()[3], rel=0.5)
    assert codes(notices) == ([report] * len(METHODS) if report else [])
    if form in COUNTS:
        assert {notice.values["count"] for notice in notices} == {COUNTS[form]}


def test_angles_that_wrap_at_180_only_turn_the_image():
    arguments = clean_arguments()
    turned = {"parang": (arguments["parang"] + 350) % 360 - 180, "extra_rot": 170 * u.deg}
    fluxes = measure(METHODS[1:], **arguments | turned)[0]
    np.testing.assert_allclose(fluxes, clean()[1:], rtol=1e-4)


def test_a_bad_pixel_changes_only_the_pixels_that_it_predicts():
    simulation = scene()
    cube = simulation.cube.copy()
    cube[5, 22, 40] = np.nan
    options = {"roi": (12, 13), "predictor_radius": 10, "mirror_radius": 5}
    before = run_stage1(simulation.cube, simulation.parang, simulation.psf, **options)
    with gives("missing_values"):
        after = run_stage1(cube, simulation.parang, simulation.psf, **options)
    far = np.abs(np.nonzero(before.region)[1] - 22) < 7
    np.testing.assert_allclose(after.vanilla[far], before.vanilla[far], atol=1e-5)
    assert not np.array_equal(after.vanilla, before.vanilla)


@pytest.mark.slow
def test_every_module_takes_a_damaged_fits_file_and_runs_twice(pipeline, tmp_path):
    """PynPoint's reader turns NaN into 0 and inf into the largest float."""
    arguments = clean_arguments()
    cube = arguments["cube"].astype(">f4")
    cube[:, RADIUS > 21], cube[7], cube[24, 28, 11], cube[30, 27, 12] = (
        np.nan,
        np.nan,
        np.nan,
        np.inf,
    )
    fits.writeto(tmp_path / "cube.fits", cube)
    np.savetxt(tmp_path / "angles.txt", arguments["parang"] % 360)
    with warnings.catch_warnings(action="ignore"):
        run(pipeline, FitsReadingModule("read", image_tag="science"))
    run(pipeline, ParangReadingModule("angles", "science", "angles.txt"))
    store(pipeline, "psf", arguments["psf"][None])
    inputs, roi = ("science", "psf"), {"roi": list(ROI * u.arcsec)}
    common = {"psf_scaling": np.float32(arguments["flux"]), "extra_rot": np.int64(0), **roi}
    modules = [
        HSRDetectionModule("d", *inputs, "sigma", candidates_out_tag="found", **common),
        HSRStage1Module("1", *inputs, "hsr", solver="fast", n_signal_times=np.int32(12), **roi),
        HSRStage2Module("2", "hsr", "estimate", candidates_in_tag="found", extra_rot=0 * u.rad),
        HSRPhotometryModule("p", *inputs, "phot", "found", n_injections=3, **common),
        HSRContrastCurveModule("c", *inputs, "limits", **RING, companions="phot", **common),
    ]
    for module in modules:
        pipeline.add_module(module)
    outputs = []
    for _ in range(2):
        with gives("blank_frames"):
            for module in modules:
                pipeline.run_module(module.name)
        outputs.append([pipeline.get_data(t) for t in ("estimate", "found", "phot", "limits")])
    np.testing.assert_equal(*outputs)
    estimate, found, phot, limits = outputs[0]
    fluxes = [fit_source(estimate[0], 13, 60)[0] / arguments["flux"]]
    fluxes += [10 ** (-0.4 * magnitude) for magnitude in (found[0, 5], phot[0, 4], limits[0, 1])]
    np.testing.assert_allclose(fluxes[:3], clean()[:3], rtol=0.1)
    # The border cuts into the ring whose noise sets the limit, so the array needs that border too.
    same = {"cube": cube, "companion": tuple(phot[0, 2:5])}
    (expected,), _ = measure([limit], **arguments | same)
    assert fluxes[3] == pytest.approx(expected, rel=0.01)
