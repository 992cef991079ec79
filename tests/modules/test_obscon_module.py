import shutil

import numpy as np
import pynpoint as pp
import pytest
from astropy.io import fits
from astropy.time import Time

from pynpoint_hsr.assembly.plain import frame_times
from pynpoint_hsr.io.sequence_files import open_cube
from pynpoint_hsr.modules.obscon import ObsConInterpolationModule, load_conditions
from pynpoint_hsr.simulation.naco_files import write_naco_files
from pynpoint_hsr.simulation.simulate import simulate_sequence

from pipelines import make_pipeline, run, store
from told import gives

SECOND = 1 / 86400
REMOVED = [0, 7, 8, 9, 30, 31, 55, *range(80, 93)]
KEPT = np.setdiff1d(np.arange(120), REMOVED)


def read(pipeline, cubes, tag="raw", **keywords):
    names = [str(cube) for cube in cubes]
    run(pipeline, pp.FitsReadingModule(f"read_{tag}", image_tag=tag, filenames=names, **keywords))


def interpolate(pipeline, tag, **keywords):
    name = f"obscon_{len(pipeline.get_module_names())}"
    run(pipeline, ObsConInterpolationModule(name, tag, "obscon", **keywords))
    return load_conditions(pipeline, "obscon")


@pytest.fixture(scope="module")
def night(tmp_path_factory):
    """A simulation whose angles pass 180 degrees, its files, and a database that has read them."""
    folder = tmp_path_factory.mktemp("night")
    simulation = simulate_sequence(120, 5)
    simulation.parang[:] += 178
    files = write_naco_files(simulation, folder, 6)
    pipeline = make_pipeline(folder)
    read(pipeline, files.cubes)
    run(pipeline, pp.RemoveLastFrameModule("last", "raw", "frames"))
    run(pipeline, pp.AngleInterpolationModule("angles", "frames"))
    run(pipeline, pp.RemoveFramesModule("remove", "frames", "selected", "removed", REMOVED))
    run(pipeline, pp.StackAndSubsetModule("stack", "selected", "stacked", stacking=3))
    pipeline.m_data_storage.close_connection()
    return simulation, files, folder / "PynPoint_database.hdf5"


@pytest.fixture
def reduction(night, tmp_path):
    shutil.copy(night[2], tmp_path)
    pipeline = make_pipeline(tmp_path)
    yield pipeline
    pipeline.m_data_storage.close_connection()


def stacked(values):
    return np.array([values[KEPT[i : i + 3]].mean(0) for i in range(0, len(KEPT), 3)])


def assert_times(result, expected, seconds=0.01):
    np.testing.assert_allclose(result.frame_mjd, expected, atol=seconds * SECOND, rtol=0)


def test_a_standard_reduction_recovers_the_conditions(night, reduction, capsys):
    simulation, files, _ = night
    result = interpolate(reduction, "selected", ambient_files=files.ambient)
    truth = simulation.conditions
    assert (result.names, result.units) == (truth.names, truth.units)
    assert_times(result, simulation.frame_mjd[KEPT])
    error = (result.table - truth.table[KEPT]).std(0) / truth.table.std(0)
    from_headers = np.array(["headers" in source for source in result.sources])
    assert from_headers.sum() == 3
    assert error[~from_headers].max() < 0.02
    assert error[from_headers].max() < 0.2
    assert np.all(np.abs((result.table - truth.table[KEPT]).mean(0)) < 0.2 * truth.table.std(0))
    assert "from ambient.csv, column DIMM Seeing" in capsys.readouterr().out
    names = reduction.get_attribute("obscon", "CONDITION_NAMES", static=False)
    assert names[0] == b"air_mass"


def test_headers_serve_alone(night, reduction):
    result = interpolate(reduction, "frames")
    truth = night[0].conditions
    assert set(truth) - set(result) == {"isoplanatic_angle", "wind_speed_w"}
    # Each cube's first frame is 15 s from the moment that its header describes.
    for name in set(result) - {"air_mass"}:
        assert np.abs(result[name] - truth[name])[::6].max() < 0.7 * truth[name].std()
    np.testing.assert_allclose(result["air_mass"], truth["air_mass"], atol=1e-4)


def test_the_closing_mean_frame_lies_in_the_middle_of_its_cube(night, reduction):
    cubes = night[0].frame_mjd.reshape(20, 6)
    assert_times(interpolate(reduction, "raw"), np.column_stack([cubes, cubes.mean(1)]).ravel())


@pytest.mark.parametrize("raw", ["selected", "frames"])
def test_times_after_stacking(night, reduction, raw):
    expected = stacked(night[0].frame_mjd)
    tolerance = 0.01 if raw == "selected" else 0.2
    assert_times(interpolate(reduction, "stacked", raw_in_tag=raw), expected, tolerance)
    run(reduction, pp.RemoveFramesModule("again", "stacked", "fewer", "gone", [2, 5]))
    fewer = interpolate(reduction, "fewer", raw_in_tag=raw)
    assert_times(fewer, np.delete(expected, [2, 5]), tolerance)


def test_a_stack_gets_the_mean_conditions_of_its_frames(night, reduction):
    files = night[1].ambient
    single = interpolate(reduction, "selected", ambient_files=files).table
    result = interpolate(reduction, "stacked", ambient_files=files, raw_in_tag="selected")
    expected = [single[i : i + 3].mean(0) for i in range(0, len(single), 3)]
    np.testing.assert_allclose(result.table, expected, rtol=1e-10)


def test_times_after_stacking_each_cube(night, reduction):
    times = night[0].frame_mjd.reshape(20, 6)
    run(reduction, pp.RemoveStartFramesModule("start", "frames", "later", 2))
    run(reduction, pp.StackCubesModule("cubes", "later", "cubes"))
    assert_times(interpolate(reduction, "cubes", raw_in_tag="later"), times[:, 2:].mean(1))
    assert_times(interpolate(reduction, "cubes"), times.mean(1))
    run(reduction, pp.RemoveFramesModule("drop", "cubes", "fewer", "gone", [3]))
    for raw in (None, "frames"):
        assert_times(interpolate(reduction, "fewer", raw_in_tag=raw), np.delete(times.mean(1), 3))


@pytest.mark.parametrize("renumber", [False, True])
def test_times_after_combining_tags(night, reduction, renumber):
    combine = pp.CombineTagsModule("combine", ["selected", "removed"], "both", index_init=renumber)
    run(reduction, combine)
    expected = night[0].frame_mjd[[*KEPT, *REMOVED]]
    assert_times(interpolate(reduction, "both", raw_in_tag="frames"), expected)


def test_frame_mjd_wins_unless_stacking_made_it_stale(night, reduction):
    times = night[0].frame_mjd + 5 * SECOND
    reduction.set_attribute("selected", "FRAME_MJD", times[KEPT], static=False)
    run(reduction, pp.StackAndSubsetModule("restack", "selected", "stale", stacking=3))
    assert_times(interpolate(reduction, "selected"), times[KEPT])
    assert_times(interpolate(reduction, "stale", raw_in_tag="selected"), stacked(times))


def test_unknown_times_say_what_is_missing_and_keep_the_last_result(reduction):
    before = interpolate(reduction, "selected").table
    with pytest.raises(ValueError, match="stacked or renumbered. Give a tag from before"):
        interpolate(reduction, "stacked")
    with pytest.raises(ValueError, match="'raw' has no PARANG"):
        interpolate(reduction, "stacked", raw_in_tag="raw")
    parang = reduction.get_attribute("stacked", "PARANG", static=False)
    for changed in (parang - 100, -parang - 4):
        reduction.set_attribute("stacked", "PARANG", changed, static=False)
        with pytest.raises(ValueError, match="does not follow that of 'frames'"):
            interpolate(reduction, "stacked", raw_in_tag="frames")
    reduction.set_attribute("frames", "PARANG", np.linspace(-5, 5, 120) ** 2, static=False)
    with pytest.raises(ValueError, match="turns back"):
        interpolate(reduction, "stacked", raw_in_tag="frames")
    store(reduction, "bare", np.ones((4, 3, 3)))
    with pytest.raises(ValueError, match="neither the attribute FRAME_MJD .* nor FILES"):
        interpolate(reduction, "bare")
    np.testing.assert_array_equal(reduction.get_data("obscon"), before)


def test_a_header_replaced_by_a_namesake_is_not_used(night, reduction, tmp_path):
    simulation, files, _ = night
    shutil.copy(files.cubes[-1], tmp_path / files.cubes[3].name)
    read(reduction, [tmp_path / files.cubes[3].name], "psf")
    with pytest.raises(ValueError, match="no header of cube_0003.fits"):
        interpolate(reduction, "selected")
    with gives("rough_frame_times"):
        result = interpolate(reduction, "selected", raw_in_tag="raw", conditions="air_mass")
    assert_times(result, simulation.frame_mjd[KEPT], 4)


def test_an_instance_runs_twice_and_its_tag_can_be_exported(night, reduction, tmp_path):
    shutil.copy(night[1].ambient[1], tmp_path / "sé.csv")
    module = ObsConInterpolationModule(
        "twice", "selected", "obscon", ambient_files="sé.csv", conditions=("seeing", "air_mass")
    )
    run(reduction, module)
    first = load_conditions(reduction, "obscon")
    reduction.run_module("twice")
    run(reduction, pp.FitsWritingModule("write", "obscon", "obscon.fits"))
    np.testing.assert_array_equal(fits.getdata(tmp_path / "obscon.fits"), first.table)
    assert first.names == ("seeing", "air_mass")
    assert first.sources[0].startswith("sé.csv")
    assert [(s.name, s.kind) for s in first.measurements] == [
        ("seeing", "archive"),
        ("seeing", "header"),
        ("air_mass", "header"),
    ]
    with pytest.raises(ValueError, match="not written by ObsConInterpolationModule"):
        load_conditions(reduction, "frames")


def test_the_real_naco_headers(pipeline, data_dir):
    files = sorted((data_dir / "naco-frames").glob("*.fits"))
    read(pipeline, files)
    result = interpolate(pipeline, "raw")
    headers = [fits.getheader(file) for file in files]
    np.testing.assert_allclose(result["air_mass"], [h["AIRMASS"] for h in headers], atol=1e-6)
    for name, keyword in [
        ("detector_temperature", "ESO INS TEMP DET"),
        ("m1_temperature", "ESO TEL TH M1 TEMP"),
        ("observatory_temperature", "ESO TEL AMBI TEMP"),
        ("coherence_time", "ESO TEL AMBI TAU0"),
    ]:
        np.testing.assert_allclose(result[name], [h[keyword] for h in headers], rtol=1e-9)
    middle = np.array([Time([h["DATE-OBS"], h["DATE"]]).mjd.mean() for h in headers])
    assert_times(result, middle)

    # Removing frames that are files of their own also shortens PynPoint's list of files.
    run(pipeline, pp.RemoveFramesModule("remove", "raw", "fewer", "gone", [1]))
    run(pipeline, pp.RemoveFramesModule("again", "fewer", "fewest", "lost", [2]))
    assert_times(interpolate(pipeline, "fewer"), middle[[0, 2, 3]])
    assert_times(interpolate(pipeline, "fewest", raw_in_tag="fewer"), middle[[0, 2]])


def test_sorting_the_frames_leaves_their_times_right(night, pipeline):
    times, order = night[0].frame_mjd[:12], np.random.default_rng(0).permutation(12)
    store(pipeline, "mixed", np.ones((12, 3, 3)), order.astype(float))
    pipeline.set_attribute("mixed", "INDEX", order, static=False)
    pipeline.set_attribute("mixed", "FRAME_MJD", times[order], static=False)
    run(pipeline, pp.SortParangModule("sort", "mixed", "sorted"))
    run(pipeline, pp.RemoveFramesModule("drop", "sorted", "fewer", "gone", [0, 5]))
    files = {"ambient_files": night[1].ambient}
    assert_times(interpolate(pipeline, "sorted", **files), times)
    assert_times(interpolate(pipeline, "fewer", **files), np.delete(times, [0, 5]))
    pipeline.delete_data("mixed")
    with pytest.raises(ValueError, match="does not sort FRAME_MJD"):
        interpolate(pipeline, "sorted", **files)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_times_that_were_in_single_precision_are_refused(night, reduction, dtype):
    times = night[0].frame_mjd.astype("f4").astype(dtype)
    reduction.set_attribute("frames", "FRAME_MJD", times, static=False)
    with pytest.raises(ValueError, match="single precision"):
        interpolate(reduction, "frames")


def test_cubes_in_extensions_have_their_times(night, pipeline, tmp_path):
    paths = [tmp_path / f"{k}.fits" for k in range(3)]
    for path, cube in zip(paths, night[1].cubes, strict=False):
        data, header = fits.getdata(cube, header=True)
        fits.HDUList([fits.PrimaryHDU(None, header), fits.ImageHDU(data[:-1])]).writeto(path)
    with pytest.warns(UserWarning, match="ImageHDU"):
        read(pipeline, paths)
    assert_times(interpolate(pipeline, "raw"), night[0].frame_mjd[:18])
    for path in paths:
        path.unlink()
    with gives("rough_frame_times"):
        assert_times(interpolate(pipeline, "raw"), night[0].frame_mjd[:18])


def test_the_command_line_takes_the_modules_times(night):
    cube = open_cube(night[2], tag="selected")
    np.testing.assert_allclose(
        frame_times(cube), night[0].frame_mjd[KEPT], atol=0.01 * SECOND, rtol=0
    )
