import numpy as np
import pytest
from scipy import stats

from pynpoint_hsr import HSRContrastCurveModule, compute_contrast_curve, inject_planet
from pynpoint_hsr.core.geometry import polar_grid
from pynpoint_hsr.limits.limit_map import spread_limits

from pipelines import run, store
from scenes import ONE_CORE, scene, search


def curve_of(data, **options):
    flux = {"pixscale": data.pixscale, "psf_scaling": data.psf_scaling, "execution": ONE_CORE}
    arrays = data.cube, data.parang, data.psf
    return compute_contrast_curve(
        *arrays, (0.3, 0.5, 0.15), reference=data.reference, **flux | options
    )


def test_a_known_pattern_gives_its_map_and_its_fifth_percentile():
    radius, angle = polar_grid((81, 81))
    radii, angles = np.array([15.0, 25.0]), np.arange(0.0, 360, 60)
    limits = 8 + 0.1 * radii[:, None] + np.cos(np.radians(angles))
    image, complete = spread_limits(np.cos(np.radians(angle)), radii, angles, limits)
    between = (radius >= 15) & (radius <= 25)
    truth = 8 + 0.1 * radius + np.cos(np.radians(angle))
    np.testing.assert_allclose(image[between], truth[between], atol=0.01)
    assert np.isnan(image[(radius < 13.5) | (radius > 26.5)]).all()
    assert np.isfinite(image[np.abs(radius - 20) < 5 + np.sqrt(2)]).all()
    # The map has no error here, but twelve planets cannot prove that.
    margin = 8 + 0.1 * radii + np.cos(0.95 * np.pi) - complete
    assert np.all((margin > 0) & (margin < 0.06))


@pytest.mark.parametrize("n_angles", [1, 2, 6])
@pytest.mark.parametrize("errors", [(0.2,), (0.2, 0.2, 0.2), (0.3, 0.2, 0.1)])
def test_new_planets_at_the_95_percent_limit_are_found(errors, n_angles):
    rng, errors = np.random.default_rng(0), np.array(errors)
    radii, angles = 5.0 + 3 * np.arange(len(errors)), np.arange(n_angles) * 360 / n_angles
    found = []
    for _ in range(200):
        limits = 9 + errors[:, None] * rng.normal(size=(len(radii), n_angles))
        complete = spread_limits(np.zeros((31, 31)), radii, angles, limits)[1]
        found.append(stats.norm.sf(complete, 9, errors))
    assert 0.93 < np.mean(found) < 0.995
    assert np.mean(found, axis=0).min() > 0.88


def test_planets_at_the_maps_highest_and_lowest_limits_reach_the_threshold():
    data = scene(30, 49, planets=(), rotation=0.0, n_reference=18)
    curve, (radius, angle) = curve_of(data), polar_grid((49, 49))
    assert np.all(curve.contrast_95 < curve.contrast)
    ring = np.where(np.abs(radius * data.pixscale - 0.4) < 0.03, curve.limit_map, np.nan)
    assert np.nanmax(ring) - np.nanmin(ring) > 0.5
    scales = {"pixscale": data.pixscale, "psf_scaling": data.psf_scaling}
    for k in (np.nanargmin(ring), np.nanargmax(ring)):
        place = radius.flat[k] * data.pixscale, angle.flat[k]
        cube = inject_planet(data.cube, data.parang, data.psf, place, ring.flat[k], **scales)
        assert search(data, cube=cube).sigma.flat[k] == pytest.approx(5, abs=0.8)


def test_the_map_allows_for_the_coronagraph_and_only_the_search_has_one():
    data, few = scene(20, 41, planets=()), {"angle": (0, 360, 180)}
    plain, masked = curve_of(data, **few), curve_of(data, transmission=[(0, 0.5), (1, 0.5)], **few)
    np.testing.assert_allclose(masked.limit_map, plain.limit_map - 0.753, atol=0.1)
    assert curve_of(data, method="pca", pca_number=3, **few).limit_map is None
    with pytest.raises(ValueError, match="map of limits needs"):
        HSRContrastCurveModule("a", "b", "c", "d", (1, 2, 1), method="pca", map_out_tag="e")


def test_the_module_stores_both(pipeline):
    data = scene(20, 41, planets=())
    store(pipeline, "science", data.cube, data.parang)
    store(pipeline, "psf", data.psf[None])
    keywords = {"angle": (0, 360, 180), "psf_scaling": data.psf_scaling, "map_out_tag": "map"}
    run(
        pipeline, HSRContrastCurveModule("c", "science", "psf", "out", (0.3, 0.5, 0.15), **keywords)
    )
    curve = curve_of(data, angle=(0, 360, 180))
    np.testing.assert_allclose(pipeline.get_data("map")[0], curve.limit_map, atol=0.01)
    stored = pipeline.get_attribute("out", "HSR_CONTRAST_95", static=False)
    np.testing.assert_allclose(stored, curve.contrast_95, atol=0.01)
