"""Images of injected rings, and the likelihood of their models."""

import pickle
from functools import cache

import numpy as np
import pytest
from astropy.io import fits
from damage import shift
from disks import misfit, ring, ring_for, with_disk
from kinds import KINDS, empty_night
from scipy import ndimage

from pynpoint_hsr import (
    Dataset,
    HSRDiskModule,
    HSRReportModule,
    detect_planets,
    image_disk,
    plots,
    read_dataset,
)
from pynpoint_hsr.core.geometry import polar_grid

from pipelines import run, store
from scenes import ONE_CORE, slow_except
from told import codes

pytestmark = pytest.mark.filterwarnings("ignore::pynpoint_hsr.HSRWarning")


def imaged(night, **keywords):
    return image_disk(**night, execution=ONE_CORE, **{"null_check": False} | keywords)


@cache
def ringed(kind, magnitude=5.5):
    night = empty_night(kind)
    model = ring_for(night, magnitude)
    night, truth = with_disk(night, model)
    return imaged(night), truth, model


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_data_gives_its_ring_without_a_warning(kind):
    disk, truth, _ = ringed(kind)
    assert disk.notices == ()
    assert np.nanmin(disk.image) >= 0
    has_references = "n_reference" in KINDS[kind][0]
    assert misfit(disk.image, truth, disk.fwhm) < (0.25 if has_references else 0.45)
    assert np.isfinite(disk.ring_error[:, 1]).all() == has_references


@pytest.mark.parametrize("kind", slow_except(["short", "long", "channels"], "short"))
def test_in_adi_a_ring_that_far_outshines_the_speckles_is_not_learnt_as_noise(kind):
    disk, truth, _ = ringed(kind, 2.5)
    assert misfit(disk.image, truth, disk.fwhm) < 0.3


@pytest.mark.parametrize("kind", slow_except(KINDS, "short", "few"))
def test_without_a_disk_the_image_and_its_null_stay_within_the_errors(kind):
    disk = imaged(empty_night(kind), null_check=True)
    known = np.isfinite(disk.image)
    for image in (disk.image, disk.null):
        assert np.mean((image < 3 * disk.error)[known]) > 0.99


def test_only_references_show_a_face_on_ring():
    night = empty_night("references")
    night, truth = with_disk(night, ring_for(night, 5.5, inclination=0))
    both, alone = imaged(night), imaged(night | {"reference": None})
    assert misfit(both.image, truth, both.fwhm) < 0.2
    assert np.interp(13, *both.ring_error.T) < 0.1 * truth.max()
    assert np.nansum(alone.image * truth) < 0.3 * np.sum(truth**2)
    assert np.isinf(alone.ring_error[:, 1]).all()


@pytest.mark.parametrize("kind", ["short", "few"])
def test_the_likelihood_peaks_at_the_true_ring(kind):
    disk, _, model = ringed(kind)
    disk, true = pickle.loads(pickle.dumps(disk)), np.array([13, 60, 40, model.sum()])
    best = disk.log_likelihood(model)
    for step in np.diag([0.5, 3, 4, 0.25 * model.sum()]):
        assert best > max(disk.log_likelihood(ring(model.shape, *true + s)) for s in (step, -step))


@pytest.mark.slow
def test_the_likelihoods_errors_are_those_of_its_fluxes():
    misses = []
    for seed in range(8):
        night = empty_night("references", seed)
        model = ring_for(night, 5.5, angle=20 * seed)
        disk = imaged(with_disk(night, model)[0])
        once, twice = disk.log_likelihood(model), disk.log_likelihood(2 * model)
        information = 2 * once - twice
        misses.append((once / information - 0.5) * np.sqrt(information))
    assert 0.5 < np.sqrt(np.mean(np.square(misses))) < 1.8


@pytest.mark.parametrize("kind", slow_except(KINDS, "short", "few"))
def test_angles_of_the_wrong_sign_are_named(kind):
    night = empty_night(kind)
    night, _ = with_disk(night, ring_for(night, 5.0, inclination=70))
    assert codes(imaged(night | {"parang": -night["parang"]})) == ["angle_sign"]


def test_channels_that_lie_apart_are_aligned_before_their_mean():
    night = empty_night("channels")
    night, truth = with_disk(night, ring_for(night, 5.5))
    cube = [shift(own, 0, dx) for own, dx in zip(night["cube"], (2, -2, -2, 2), strict=True)]
    disk = imaged(night | {"cube": np.array(cube)})
    assert codes(disk) == ["channels_aligned"]
    assert misfit(disk.image, truth, disk.fwhm) < 0.45


def test_a_models_mistakes_are_named():
    disk, _, model = ringed("few")
    with pytest.raises(ValueError, match="frames' size"):
        disk.log_likelihood(model[1:])
    with pytest.raises(ValueError, match="not finite"):
        disk.log_likelihood(np.where(model == model.max(), np.inf, model))


def test_the_mask_is_taken_out_of_the_deconvolved_image_and_put_into_models():
    night, table = empty_night("few"), [(0, 0.0), (30, 1.0)]
    model = ring_for(night, 4.5)
    passed = np.hypot(*np.mgrid[-24:25, -24:25]).clip(max=30) / 30
    night, _ = with_disk(night, model * passed)
    masked, plain = imaged(night, transmission=table), imaged(night)
    np.testing.assert_array_equal(masked.image, plain.image)
    on_ring = model > 0.02 * model.max()
    assert np.nansum(masked.deconvolved[on_ring]) == pytest.approx(model.sum(), rel=0.15)
    assert masked.log_likelihood(model) == pytest.approx(plain.log_likelihood(model * passed))


@pytest.mark.parametrize("window", [np.s_[:, :], np.s_[4:-4, :]], ids=["square", "oblong"])
def test_north_is_up_in_any_unit_shape_and_region(window):
    night = empty_night("references")
    night, truth = with_disk(night, ring_for(night, 5.5, radius=10, angle=20))
    frames = {name: 1e-9 * night[name][:, *window] for name in ("cube", "reference")}
    disk = imaged(night | frames | {"parang": night["parang"] + 50}, extra_rot=50, roi=(5, 17))
    assert np.isnan(disk.image[len(disk.image) // 2, [0, 22]]).all()
    assert misfit(1e9 * disk.image, truth[window], disk.fwhm) < 0.25


def test_a_mask_over_the_star_leaves_the_ring_outside_it():
    night = empty_night("references")
    night, truth = with_disk(night, ring_for(night, 5.5, inclination=40))
    hidden = np.hypot(*np.mgrid[-22:23, -22:23]) < 6
    disk = imaged(night | {k: np.where(hidden, np.nan, night[k]) for k in ("cube", "reference")})
    assert np.isnan(disk.image[22, 18:27]).all()
    assert misfit(disk.image, truth, disk.fwhm) < 0.25


def test_channels_alone_cannot_show_a_disk():
    night = empty_night("channels")
    with pytest.raises(ValueError, match="Too little field rotation"):
        imaged(night | {"parang": 0 * night["parang"]})


def test_a_dataset_gives_the_same_search_after_its_disk():
    data = Dataset(**empty_night("references"))
    image_disk(data, null_check=False, execution=ONE_CORE)
    after, alone = (
        detect_planets(own, null_check=False, execution=ONE_CORE)
        for own in (data, Dataset(**empty_night("references")))
    )
    np.testing.assert_array_equal(after.sigma, alone.sigma)


def test_the_tags_hold_what_the_function_returns(pipeline, tmp_path):
    night = empty_night("few")
    night, _ = with_disk(night, ring_for(night, 5.5))
    store(pipeline, "science", night["cube"], night["parang"])
    store(pipeline, "psf", night["psf"][None])
    store(pipeline, "other", night["reference"])
    tags = {f"{name}_out_tag": name for name in ("deconvolved", "error", "null")}
    module = HSRDiskModule("disk", "science", "psf", "image", reference_in_tag="other", **tags)
    run(pipeline, module)
    disk = imaged(night, null_check=True, pixscale=0.027)
    for name in ("image", *tags.values()):
        np.testing.assert_allclose(pipeline.get_data(name)[0], getattr(disk, name), 1e-4, 1e-4)
    stored = pipeline.get_attribute("image", "HSR_RING_ERROR", static=False)
    np.testing.assert_allclose(stored, disk.ring_error, 1e-4)
    image, null = (axes.images[0] for axes in plots.plot_disk(disk).axes[:2])
    assert image.get_clim() == null.get_clim()

    tags = {"disk_in_tags": ("image", "error", "null"), "output_dir": tmp_path}
    run(pipeline, HSRReportModule("report", **tags))
    assert 'id="disk"' in (tmp_path / "report.html").read_text("utf-8")
    with pytest.raises(ValueError, match="no output of HSRDiskModule"):
        run(pipeline, HSRReportModule("wrong", disk_in_tags=("science", "error", "null")))


def test_au_mic_lies_at_128_degrees(data_dir):
    stars = ("au_mic", "hip_17695", "g_7-34", "2m_j0944")
    cube, *others = (fits.getdata(data_dir / "jwst" / f"{star}.fits") for star in stars)
    parang = fits.getdata(data_dir / "jwst" / "au_mic.fits", "PARANG")
    psf = fits.getdata(data_dir / "jwst" / "psf" / "f444w.fits")[-1]
    disk = imaged({"cube": cube, "parang": parang, "psf": psf, "reference": others})
    angles, radii = np.arange(110, 146, 0.1), np.r_[-55:-15, 15:55][:, None]
    places = 60 + radii * np.cos(np.radians(angles)), 60 - radii * np.sin(np.radians(angles))
    along = ndimage.map_coordinates(np.nan_to_num(disk.image), places).sum(axis=0)
    assert angles[along.argmax()] == pytest.approx(128, abs=1)


@pytest.mark.slow
def test_hd_106906s_disk_shows_beside_its_planet(data_dir):
    data = read_dataset(data_dir / "instruments" / "miri", psf=data_dir / "jwst/psf/f1140c.fits")
    disk = image_disk(data, roi=(0, 8))
    radius, angle = polar_grid(disk.image.shape)
    ring = np.abs(radius * disk.pixscale - 0.9) < 0.1
    for side in (ring & (angle < 180), ring & (angle > 180)):
        assert angle[side][disk.image[side].argmax()] % 180 == pytest.approx(104, abs=10)
        assert (disk.image / disk.error)[side].max() > 5
    planet = (np.abs(radius * disk.pixscale - 7.11) < 0.1) & (np.abs(angle - 307.5) < 1)
    assert (disk.image / disk.error)[planet].max() > 10
