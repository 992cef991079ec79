"""Speed and memory, as ratios to baselines that are timed in the same run.

    python benchmarks/speed.py [PART ...]

Run it on an idle machine with two cores or more, 12 GB of memory and 4 GB of disk. The parts "real"
and "tools" need the β Pictoris files: see tutorials/betapic.py.
"""

import sys
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
from harness import (
    PIXSCALE,
    Step,
    Timing,
    Workspace,
    baseline_seconds,
    chosen_parts,
    matmul_rate,
    parts_parser,
    seconds_of,
)
from threadpoolctl import threadpool_limits

from pynpoint_hsr import Execution, detect_planets, inject_planet, simulate_sequence
from pynpoint_hsr.core.geometry import polar_grid
from pynpoint_hsr.search import start
from pynpoint_hsr.search.search import Search

sys.path.insert(0, str(Path(__file__).parents[1] / "tutorials"))
import betapic

FWHM = 4.7
# Frames wider than the first are simulated only within the second number of pixels.
_WIDEST, _CORE = 150, 101
RADII = {
    "predictor_radius": 16 * PIXSCALE,
    "mirror_radius": 16 * PIXSCALE,
    "exclusion_radius": 9 * PIXSCALE,
}
SEARCH: Step = ("HSRDetectionModule", ("science", "psf", "sigma"), {})
STAGE_2: Step = ("HSRStage2Module", ("hsr", "estimate"), {})


def stage1(radius: float, **settings: Any) -> Step:
    """Return stage 1 with the paper's radii, out to ``radius`` pixels."""
    keywords = {"roi": (0, radius * PIXSCALE), **RADII, **settings}
    return "HSRStage1Module", ("science", "psf", "hsr"), keywords


def best_pca(space: Workspace, **more: Any) -> Timing:
    """Time PynPoint's PCA on one core and on two, and return the quicker."""
    keywords = {"res_mean_tag": "pca", "pca_numbers": [20], **more}
    step: Step = ("PcaPsfSubtractionModule", ("science", "science"), keywords)
    return min((space.time(step, cpu=cpu) for cpu in (1, 2)), key=lambda timing: timing.seconds)


def widened(cube: Any, size: int) -> Any:
    """Return frames that fade into a wide field of background noise, which is quick to make."""
    wide = np.random.default_rng(1).standard_normal((*cube.shape[:-2], size, size), np.float32)
    wide *= np.sqrt(0.12 * cube.shape[-3])  # the simulator's background
    share = np.clip((_CORE / 2 - polar_grid((_CORE, _CORE))[0]) / 15, 0, 1).astype(np.float32)
    middle = slice((size - _CORE) // 2, (size + _CORE) // 2)
    wide[..., middle, middle] *= np.sqrt(1 - share**2)
    wide[..., middle, middle] += share * cube
    return wide


def simulated(folder: Path, n_frames: int, size: int, **options: Any) -> tuple[Workspace, Any]:
    """Return a database with a simulated sequence of one planet, and that sequence."""
    usual = {"fwhm": FWHM, "rotation": 80, "planets": [(0.45, 210, 7.5)], "weather": 1}
    options = usual | options
    beyond = [p for p in options["planets"] if size > _WIDEST and p[0] > _CORE / 2 * PIXSCALE]
    options["planets"] = [planet for planet in options["planets"] if planet not in beyond]
    data = simulate_sequence(n_frames, size if size <= _WIDEST else _CORE, **options)
    if size > _WIDEST:
        data = replace(data, cube=widened(data.cube, size))
    for *place, magnitude in beyond:
        scales = {"pixscale": PIXSCALE, "psf_scaling": data.psf_scaling}
        cube = inject_planet(data.cube, data.parang, data.psf, place, magnitude, **scales)
        data = replace(data, cube=cube.astype(np.float32))
    more = {"conditions": data.conditions.table, "reference": data.reference}
    return Workspace(folder, data.cube, data.parang, data.psf, data.wavelengths, **more), data


def gram_seconds(cube: Any) -> float:
    """Time one float64 XᵀX of a cube on two cores."""
    stack = cube.reshape(len(cube), -1).astype(float)
    with threadpool_limits(2):
        return seconds_of(np.matmul, stack.T, stack)


def show(what: str, timing: Timing, *remarks: str) -> None:
    """Print one line of results."""
    figures = f"{timing.seconds:7.1f} s {timing.memory / 1e9:5.2f} GB"
    print(f"  {what:<44}{figures}  {'; '.join(remarks)}", flush=True)


def operations(n_frames: int, n_targets: float, solver: str) -> float:
    """Count signal fitting's operations in products and decompositions (4 n³ for each)."""
    n, p, models, tile = 2 * n_frames / 3, 1300, 33, 25
    if solver == "exact":
        per_pixel = 4 * n**3 + 2 * 160 * n * n_frames + 2 * n**2 * (18 * models + 82)
    elif n <= p:
        per_pixel = (4 * n**3 + p * n_frames**2) / tile + 2 * models * n * (74 + 164 + n / 2)
    else:
        moments = n_frames / 3 * 3000 * (3000 + 32 * tile) / 8
        per_pixel = (4 * p**3 + moments) / tile + 4 * models * p**2
    return 3 * n_targets * per_pixel


def paper(folder: Path) -> None:
    """232 x 111 x 111, r < 41 pixels, two cores."""
    space, data = simulated(folder / "paper", 232, 111)
    rate, n_targets = matmul_rate(), np.pi * 41**2
    for mode in ("signal_fitting", "signal_masking", "vanilla"):
        if mode != "vanilla":
            baseline = baseline_seconds(data.cube, data.parang, FWHM, 41, mode == "signal_masking")
            print(f"  {mode}, plain RidgeCV loop on one core: {baseline:.0f} s")
        for solver in ("exact", "fast"):
            one = space.time(stage1(41, mode=mode, solver=solver))
            product = space.read("hsr")
            scatter = (product[:, :232] if mode == "vanilla" else product[:, 232:464]).std(axis=1)
            remarks = [] if mode == "vanilla" else [f"{baseline / one.seconds:.0f} x the loop"]
            if mode == "signal_fitting":
                share = operations(232, n_targets, solver) / one.seconds / rate
                remarks.append(f"{share:.0%} of {rate / 1e9:.0f} GFLOP/s")
            if solver == "exact":
                exact_scatter = np.median(scatter)
            else:
                remarks.append(f"median scatter {np.median(scatter) / exact_scatter - 1:+.1%}")
            show(f"{mode}, {solver}", one, *remarks)
            if mode == "vanilla":
                continue
            if solver == "fast":
                two = space.time(STAGE_2)
                show("  stage 2", two, f"{two.seconds / one.seconds:.2f} x the fast stage 1")
            more = space.time(stage1(41, mode=mode, solver=solver, obscon_in_tag="conditions"))
            show("  with 12 conditions", more, f"{more.seconds / one.seconds:.2f} x without")
    show("PynPoint's PCA, 20 components", best_pca(space))


def real(folder: Path) -> None:
    """β Pictoris, 61 x 81 x 81, r < 24 pixels, one core."""
    data = betapic.load()
    cube = data.cube[:, 9:-9, 9:-9]
    space = Workspace(folder / "real", cube, data.parang, data.psf)
    baseline = baseline_seconds(cube, data.parang, FWHM, 24, masking=False)
    both = space.time(stage1(24, solver="exact"), STAGE_2, cpu=1)
    speed = f"{baseline / both.seconds:.0f} x the loop's stage 1 ({baseline:.0f} s)"
    show("both stages, exact fitting", both, speed, f"{both.cores:.2f} cores busy")


def long(folder: Path) -> None:
    """29,681 x 81 x 81 float32, r < 24 pixels, default settings, two cores."""
    space, data = simulated(folder / "long", 29681, 81)
    gram, n_bytes = gram_seconds(data.cube), data.cube.nbytes
    del data
    before = space.size()
    step: Step = ("HSRStage1Module", ("science", "psf", "hsr"), {"roi": (0, 24 * PIXSCALE)})
    both = space.time(step, STAGE_2)
    share = operations(29681, np.pi * 24**2, "fast") / both.steps[0] / matmul_rate()
    show(
        "both stages",
        both,
        f"{both.seconds / gram:.1f} x one XᵀX ({gram:.1f} s)",
        f"stored {(space.size() - before) / n_bytes:.2f} x the input",
        f"{share:.0%} of the matrix-multiply rate",
    )


def scaling(folder: Path) -> None:
    """Ten times the frames, and ten times the target pixels; fast stage 1, two cores."""
    cases = {
        "frames": [(2968, 81, 16), (29680, 81, 16)],
        "pixels": [(232, 231, 32), (232, 231, 101)],
    }
    for name, sizes in cases.items():
        timings = []
        for k, (n_frames, size, radius) in enumerate(sizes):
            space = simulated(folder / f"{name}{k}", n_frames, size)[0]
            timings.append(space.time(stage1(radius, solver="fast")))
            first, last = timings[0], timings[-1]
            growth = (
                f"time x {last.seconds / first.seconds:.1f}, "
                f"memory x {last.memory / first.memory:.1f}"
            )
            show(f"{n_frames} frames, r < {radius}", last, growth * k)


def resume(folder: Path) -> None:
    """Exact stage 1 of 232 x 111 x 111, killed at 70 %."""
    space = simulated(folder / "resume", 232, 111)[0]
    step = stage1(41, solver="exact")
    whole, expected = space.time(step), space.read("hsr")
    space.time(step, kill_after=0.7 * whole.seconds)
    rest = space.time(step)
    same = "the same result" if np.array_equal(space.read("hsr"), expected) else "ANOTHER RESULT"
    show("rerun", rest, f"{rest.seconds / whole.seconds:.0%} of a whole run", same)


def tools(folder: Path) -> None:
    """Photometry and contrast curves of β Pictoris, 61 x 99 x 99, default settings, two cores."""
    data = betapic.load()
    space = Workspace(folder / "tools", data.cube, data.parang, data.psf)
    planet = (betapic.PLANET[0] / data.pixscale * PIXSCALE, *betapic.PLANET[1:])
    inputs, flux = ("science", "psf", "out"), {"psf_scaling": data.psf_scaling}
    for radius, solver in ((49, "auto"), (24, "auto"), (24, "exact")):
        roi = {"roi": (0, radius * PIXSCALE)}
        exact = space.time(("HSRStage1Module", inputs, {**roi, "solver": "exact"}))
        keywords = {**flux, **roi, "solver": solver}
        one = space.time(("HSRPhotometryModule", (*inputs, [planet[:2]]), keywords))
        ratio = f"{one.seconds / exact.seconds:.2f} x exact stage 1"
        show(f"photometry, r < {radius}, solver {solver}", one, ratio)
    blind_runs = {
        "detection": space.time(SEARCH),
        "pca": best_pca(space),
        "two_stage": space.time(("HSRStage1Module", ("science", "psf", "hsr"), {}), STAGE_2),
    }
    show("the search", blind_runs["detection"])
    separation = (2 * FWHM * PIXSCALE, 8.5 * FWHM * PIXSCALE, FWHM * PIXSCALE)
    for method, blind in blind_runs.items():
        keywords = {**flux, "method": method, "companions": [planet]}
        curve = space.time(("HSRContrastCurveModule", (*inputs, separation), keywords))
        ratio = f"{curve.seconds / blind.seconds:.0f} blind runs of {blind.seconds:.1f} s"
        show(f"curve of 7 x 6 positions, {method}", curve, ratio)


def search_long(folder: Path) -> None:
    """The search of a long sequence with one planet: null check, whole frames, two cores."""
    tenth = simulated(folder / "tenth", 2968, 81)[0].time(SEARCH)
    show("2,968 x 81 x 81", tenth)
    space, data = simulated(folder / "long", 29681, 81)
    gram = gram_seconds(data.cube)
    del data
    whole = space.time(SEARCH)
    growth = f"{whole.seconds / tenth.seconds:.1f} x a tenth of the frames"
    show("29,681 x 81 x 81", whole, f"{whole.seconds / gram:.2f} x one XᵀX ({gram:.1f} s)", growth)


def search_wide(folder: Path) -> None:
    """The search of 200 wide frames, without a planet, with one and with three."""
    libraries = simulated(folder / "tiny", 30, 41)[0].time(SEARCH).memory
    near = [(0.45, 210, 7.5), (0.73, 60, 9.0), (1.03, 300, 9.5)]
    cases = {
        "no": [],
        "one": near[:1],
        "three": near,
        "three, one far,": [*near[:2], (3.2, 300, 9.5)],
    }
    for size, names in ((201, ("no", "three")), (301, cases)):
        first = np.nan
        for k, name in enumerate(names):
            space, data = simulated(folder / f"{size}-{k}", 200, size, planets=cases[name])
            pca, own = best_pca(space), space.time(SEARCH)
            first = first if k else own.seconds
            show(
                f"200 x {size} x {size}, {name} planet(s)",
                own,
                f"{own.seconds / first:.2f} x without",
                f"{own.seconds / pca.seconds:.2f} x PynPoint's PCA ({pca.seconds:.1f} s)",
                f"{(own.memory - libraries) / data.cube.nbytes:.1f} x the float32 cube",
            )


def search_widest(folder: Path) -> None:
    """The search of 200 frames of 601 x 601, without a planet."""
    space = simulated(folder / "601", 200, 601, planets=[])[0]
    pca, own = best_pca(space), space.time(SEARCH)
    show("200 x 601 x 601", own, f"{own.seconds / pca.seconds:.2f} x PynPoint's PCA")


def search_reference(folder: Path) -> None:
    """The search of 300 frames of 101 x 101, of which a third or none are references."""
    step: Step = (*SEARCH[:2], {"reference_in_tag": "reference"})
    for n_planets in (0, 1):
        planets = {"planets": [(0.45, 210, 7.5)] * n_planets}
        alone = simulated(folder / f"alone{n_planets}", 300, 101, **planets)[0]
        hopping = simulated(folder / f"hop{n_planets}", 200, 101, n_reference=100, **planets)[0]
        without, beside = alone.time(SEARCH), hopping.time(step)
        show(f"{n_planets} planet(s)", beside, f"{beside.seconds / without.seconds:.2f} x without")


def search_spectral(folder: Path) -> None:
    """The search of 39 channels of 64 frames, without a planet and with three."""
    options = {"wavelengths": np.linspace(0.95, 1.65, 39), "fwhm": 3.3, "rotation": 30}
    three = [(0.3, 210, 9.5), (0.55, 60, 10.5), (0.8, 300, 11.0)]
    for size in (65, 291):
        space = simulated(folder / str(size), 64, size, planets=[], **options)[0]
        own, remarks = space.time(SEARCH), []
        if size < 200:
            pca = best_pca(space, processing_type="CODI").seconds
            remarks = [f"{own.seconds / pca:.2f} x PynPoint's spectral PCA ({pca:.1f} s)"]
        show(f"39 x 64 x {size} x {size}", own, *remarks)
        lit = simulated(folder / f"{size}-3", 64, size, planets=three, **options)[0].time(SEARCH)
        show("  with three planets", lit, f"{lit.seconds / own.seconds:.2f} x without")


def shares(_: Path) -> None:
    """Where a search of 200 x 101 x 101 spends its time, with its null check, on two cores."""

    def seconds(data: Any, flux_map: bool = False) -> float:
        options = {"reference": data.reference, "execution": Execution(cpus=2, progress=False)}
        arrays = data.cube, data.parang, data.psf
        return seconds_of(lambda: detect_planets(*arrays, flux_map=flux_map, **options))

    def night(**options: Any) -> Any:
        return simulate_sequence(200, 101, fwhm=FWHM, rotation=80, weather=1, **options)

    three = [(0.45, 210, 7.5), (0.73, 60, 9.0), (1.03, 300, 9.5)]
    for planets in ([], three[:1], three):
        with mock.patch.object(Search, "match", autospec=True, side_effect=Search.match) as match:
            seconds(night(planets=planets))
        print(f"  {len(planets)} planet(s): {match.call_count} passes through the noise model")
    empty, hopping = night(), night(n_reference=100)
    ratios = [seconds(empty, flux_map=True) / seconds(empty) for _ in range(5)]
    print(f"  the map of flux adds {np.median(ratios) - 1:.0%} to a search without a planet")
    ratios = []
    for _ in range(5):
        # The same search, but told what the test would give.
        with mock.patch.object(start, "_library_share", wraps=start._library_share) as test:
            whole = seconds(hopping)
        answers = [start._library_share(*call.args) for call in test.call_args_list]
        with mock.patch.object(start, "_library_share", side_effect=answers):
            ratios.append(seconds(hopping) / whole)
    print(f"  with 100 references, the test of the library takes {1 - np.median(ratios):.0%}")


_SEARCHES = (search_long, search_wide, search_widest, search_reference, search_spectral, shares)
PARTS = {part.__name__: part for part in (*_SEARCHES, paper, real, long, scaling, resume, tools)}


def main() -> None:
    """Run the parts that were asked for, or all."""
    parser = parts_parser(__doc__, PARTS)
    parts = chosen_parts(parser, parser.parse_args(), PARTS)
    with tempfile.TemporaryDirectory() as folder:
        # So that no timing includes the compilation, which happens once per installation.
        small = simulated(Path(folder) / "compile", 80, 41)[0]
        masked = stage1(8, solver="fast", mode="signal_masking")
        small.time(stage1(8), STAGE_2, masked, SEARCH)
    for part in parts:
        print(f"{part.__name__}: {part.__doc__}", flush=True)
        with tempfile.TemporaryDirectory() as folder:
            part(Path(folder))


if __name__ == "__main__":
    main()
