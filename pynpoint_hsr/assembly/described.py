"""From a reader's `Description` to the keywords of a `Dataset`: frames, angles and references."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..conditions.one_file import read_conditions
from ..core import checks
from ..core.notices import give, notify, withholding
from ..core.types import Array
from ..io.star_spectrum import in_microns
from ..io.transmission_files import read_map
from ..readers.protocol import Description, Fact, FrameFile
from ..readers.smear import turn_during
from .centred import CentredCube, frame_numbers
from .grid import mask_on_grid, square_grid, undistorted, usual_center
from .located import Located, locate
from .overrides import GIVEN, Overrides, as_path
from .photometric import psf_facts
from .pixels import background_to_subtract
from .plain import oriented, plain_reference
from .pointing import with_true_centres
from .spots import spot_mask

# λ/D in arcsec at 1 µm, for the 8 m telescopes whose instruments make satellite spots.
_RESOLUTION_PER_MICRON = 1e-6 / 8.0 * 206_265
# In pixels: the rim of a mask, which moves against the star, is hidden with it.
_RIM = 2.0
# Over more days than this a companion may move, so the files are not one observation.
_LONGEST_SPAN = 10.0
# Two corrections for true north that differ by less than this are the same one.
_SAME_NORTH_DEG = 0.05


def described_facts(
    found: Description, given: Overrides, describe: Callable[[Path], Description | None]
) -> dict[str, Fact]:
    """Return the keywords of a `Dataset`, and some facts that are only shown.

    ``describe`` gives the `Description` of a reference's folder, where a reader knows it.
    """
    found = with_true_centres(found) if given.center is None else found
    facts = dict(found.facts)
    if given.pixscale is not None:  # The error of the reader's value is not that of the user's.
        facts.pop("pixscale_error", None)
    facts |= given.facts()
    _advise(found, given)
    wavelengths = facts.get("wavelengths", Fact(None, "")).value
    mirror = found.mirror if given.mirror is None else given.mirror
    resolutions = _resolutions(found, wavelengths)
    target = locate(found.frames, found, given, resolutions)
    facts |= psf_facts(found, target, given, resolutions, mirror)
    if "parang" in facts and len(target.files) < len(found.frames):
        facts["parang"] = _of_used_files(facts["parang"], found.frames, target.files, resolutions)
    if "parang" not in facts and all(file.angles is not None for file in target.files):
        facts["parang"] = Fact(_per_frame(target.files, "angles", resolutions), found.angles_origin)
    times = _per_frame(target.files, "times", resolutions)
    facts.setdefault("smear", Fact(_smear(target.files, facts, resolutions), found.smear_origin))
    if np.isfinite(times).any():
        facts.setdefault(
            "epoch", Fact(round(float(np.nanmean(times)), 6), "the mean time of the frames")
        )
        if (span := np.nanmax(times) - np.nanmin(times)) > _LONGEST_SPAN:
            notify(
                "several_epochs",
                f"The frames span {span:.0f} days. Give each epoch a folder of its own.",
            )
    if target.centers is None:
        return facts | {"cube": Fact(None, "")}
    if "wavelengths" in facts and wavelengths is None:
        return facts

    frames = _Frames.of(found, target, resolutions, wavelengths, mirror)
    facts = frames.facts(target) | facts
    shape, places = (
        target.files[0].image.shape[1:],
        frames.grid + target.centers[0][0, ::-1, None, None],
    )
    if found.mask_map is not None and given.transmission is None:
        facts["transmission"] = _mask_of_folder(found.mask_map, shape) or facts["transmission"]
    facts |= mask_on_grid(facts, shape, places, mirror)
    if table := as_path(given.conditions):
        frame_mjd = times if np.isfinite(times).all() else None
        facts["conditions"] = Fact(read_conditions(table, len(times), frame_mjd), table.name)

    def reference(source: Any) -> Any:
        path = as_path(source)
        if path is None or (own := describe(path)) is None:
            first = target.files[0].image
            return plain_reference(source, first.path, given, first.shape[1:], wavelengths, mirror)
        _require_same_filter(own, found, path)
        own = with_true_centres(own) if given.center is None else own
        return frames.cube(locate(own.frames, own, given, resolutions, is_target=False))

    if given.reference is not None:
        return facts | {"reference": Fact(list(map(reference, given.references)) or None, GIVEN)}
    stars = (locate(files, found, given, resolutions) for files in found.references.values())
    origin = f"the files of {', '.join(found.references)}"
    return facts | {"reference": Fact(list(map(frames.cube, stars)) or None, origin)}


def _advise(found: Description, given: Overrides) -> None:
    """Say what the files lack and the user has not given, and what both have given."""
    for keyword, notice in found.advice.items():
        if getattr(given, keyword) is None:
            give(notice)
    if found.true_north and given.extra_rot is not None and given.parang is None:
        turn = checks.degrees(given.extra_rot, "extra_rot")
        if abs(turn + found.true_north) < _SAME_NORTH_DEG:
            notify(
                "rotation_twice",
                f"The angles already hold this date's true north, {found.true_north:.2f} degrees, "
                "and the extra rotation applies it again. Leave out --extra-rot.",
            )


@dataclass(frozen=True)
class _Frames:
    """How every star's frames are laid out: on the ``grid`` round the target's usual ``center``."""

    found: Description
    center: Array
    grid: Array
    undistorts: bool
    resolutions: Array
    wavelengths: Any
    mirror: bool

    @classmethod
    def of(
        cls, found: Description, target: Located, resolutions: Array, wavelengths: Any, mirror: bool
    ) -> "_Frames":
        """Choose the grid for a target whose centres are known."""
        centers, first, true = np.concatenate(target.centers or ()), target.files[:1], None
        grid = square_grid(centers, first[0].image.shape[1:])
        if found.wcs is not None:
            angle = _per_frame(first, "angles", resolutions)[0]
            true = undistorted(grid, found.wcs, centers[0], angle, found.facts["pixscale"].value)
        center, grid = usual_center(centers), grid if true is None else true
        return cls(found, center, grid, true is not None, resolutions, wavelengths, mirror)

    def cube(self, star: Located) -> Any:
        """Return a star's frames as a `Dataset` takes them."""
        path, grid, hidden = star.files[0].image.path, self.grid, None
        if star.centers is None:
            raise ValueError(f"{path} shows no star. Give --center X Y.")
        if star.spots is not None:
            hidden = spot_mask(star.spots, grid, self.resolutions)
        elif self.found.occulter:
            radius = self.found.occulter / self.found.facts["pixscale"].value + _RIM
            hidden = np.array([np.hypot(*grid) < radius] * len(self.resolutions))
        cube = CentredCube(star.files, star.centers, grid, hidden)
        return oriented(cube, self.wavelengths, self.mirror, path.parent)

    def facts(self, target: Located) -> dict[str, Fact]:
        """Return the target's cube, and what was done to it."""
        first, (x, y) = target.files[0], self.center
        origin = f"{len(target.files)} file(s)" + ", mirrored in x" * self.mirror
        facts = {
            "cube": Fact(self.cube(target), origin),
            "center": Fact(f"x = {x:.2f}, y = {y:.2f}", target.origin),
            "center_error": Fact(target.error, target.origin),
            "distortion": Fact("corrected" if self.undistorts else None, "the world coordinates"),
        }
        if first.backgrounds:
            done = "already subtracted" if background_to_subtract(first) is None else "subtracted"
            sky = first.backgrounds[0].image.path.name
            facts["background"] = Fact(done, f"the sky's level against {sky}")
        return facts


def _resolutions(found: Description, wavelengths: Any) -> Array:
    """Return λ/D in pixels for each channel. Only satellite spots need more than their number."""
    if wavelengths is not None:
        return in_microns(wavelengths) * _RESOLUTION_PER_MICRON / _own(found, "pixscale", 1.0)
    return np.ones(
        max(found.frames[0].image.leading[:1], default=1) if "wavelengths" in found.facts else 1
    )


def _own(found: Description, name: str, default: Any) -> Any:
    return found.facts[name].value if name in found.facts else default


def _per_frame(files: Sequence[FrameFile], name: str, channels: Array) -> Array:
    """Return the files' angles, times or the like, one for each frame."""
    parts = []
    for file in files:
        count = frame_numbers(file, len(channels)).shape[1]
        values = np.asarray(getattr(file, name), dtype=float)
        if values.ndim and len(values) != count:
            raise ValueError(
                f"{file.image.path} has {count} frames, and the folder {len(values)} {name} for "
                "it. Keep the files of one reduction in the folder."
            )
        parts.append(np.broadcast_to(values, count))
    return np.concatenate(parts)


def _smear(files: Sequence[FrameFile], facts: dict[str, Fact], channels: Array) -> Array | None:
    """Return each frame's smear: as its file states it, or from its length and the angles' rate."""
    stated, seconds, times = (_per_frame(files, n, channels) for n in ("smear", "seconds", "times"))
    if np.isfinite(stated).all():
        return stated
    if "parang" not in facts or np.size(facts["parang"].value) != len(times):
        return None
    # The frames of a file may share one time, and then also one angle.
    moments, first, own = np.unique(times, return_index=True, return_inverse=True)
    with withholding():  # The `Dataset` gives any notice about the angles.
        angles = checks.angles(facts["parang"].value, len(times))
    turns = turn_during(seconds[first], angles[first], moments)
    return None if turns is None else turns[own]


def _of_used_files(
    angles: Fact, files: Sequence[FrameFile], used: Sequence[FrameFile], channels: Array
) -> Fact:
    """Drop, from angles that were given for all files, those of the files that were left out."""
    paths = {file.image.path for file in used}
    counts = [frame_numbers(file, len(channels)).shape[1] for file in files]
    if np.shape(angles.value) != (sum(counts),):
        return angles
    kept = np.repeat([file.image.path in paths for file in files], counts)
    return angles._replace(value=np.asanyarray(angles.value)[kept])


def _mask_of_folder(path: Path, shape: tuple[int, ...]) -> Fact | None:
    if (shares := read_map(path)).shape != shape:
        notify(
            "transmission_not_known", f"{path.name} is not of the frames' size, and is not used."
        )
        return None
    return Fact(shares, path.name)


def _require_same_filter(reference: Description, target: Description, path: Path) -> None:
    for name in ("instrument", "filter"):
        own, wanted = (_own(one, name, "") for one in (reference, target))
        if own and wanted and own != wanted:
            raise ValueError(
                f"The reference {path} has the {name} {own}, and the target {wanted}. Give one "
                "that was observed like the target."
            )
