"""Nights whose sources are not the plain PSF, drawn by scipy so that no fault of ours can cancel.

Lengths are in pixels, and a source is (separation, angle, contrast before any mask).
"""

from dataclasses import dataclass, field

import numpy as np
from astropy.io import fits
from scipy import ndimage

from pynpoint_hsr import Dataset, read_dataset, simulate_sequence

from scenes import pixel_of

SIZE, FWHM = 57, 4.0
EFFECTS = (
    *("stated smear", "unstated smear", "blur", "seeing", "seeing behind a mask", "saturation"),
    *("quadrants", "binary", "crowd", "corner", "star outside"),
)
#: Each kind's ranges of the number of frames and of the rotation, and its frames of a reference.
KINDS = {
    "ADI": ((12, 40), (30, 100), 0),
    "star hopping": ((20, 30), (8, 30), 20),
    "two rolls": ((2, 3), (9, 14), 8),
}


@dataclass
class Night:
    """The star's frames, and how the sky appears in them. The first source is a faint planet."""

    star: np.ndarray
    parang: np.ndarray
    psf: np.ndarray
    reference: np.ndarray | None
    sources: list = field(default_factory=list)
    unseen: list = field(default_factory=list)
    turn: float = 0.0
    smear: float | None = None
    strehl: np.ndarray | float = 1.0
    mask: np.ndarray | None = None
    blur: float = 0.0
    full: float = np.inf

    def light(self, separation, angle, contrast):
        """Return a source's frames. What the air takes from its core goes into a wide halo."""
        rows, columns = np.indices(self.star.shape[1:])
        middle, images = len(self.psf) // 2 + 4, np.zeros(self.star.shape)
        halo = ndimage.gaussian_filter(self.psf, 2.5 * FWHM, mode="constant")
        steps = (np.arange(9) - 4) / 9 * self.turn if self.turn else [0.0]
        for image, parang, strehl in np.broadcast(range(len(images)), self.parang, self.strehl):
            psf = ndimage.spline_filter(np.pad(strehl * self.psf + (1 - strehl) * halo, 4))
            for step in steps:
                y, x = pixel_of(rows.shape, separation, angle - parang - step)
                own = ndimage.map_coordinates(
                    psf, [rows - y + middle, columns - x + middle], prefilter=False
                )
                if self.mask is not None:
                    own *= ndimage.map_coordinates(self.mask, [[y], [x]], order=1, mode="nearest")
                images[image] += own / len(steps)
        return images * 10 ** (-0.4 * contrast)

    def dataset(self, folder, with_sources=True):
        """Return what the user has. Blurred frames come as files, whose card says so."""
        sources = self.sources + self.unseen if with_sources else []
        cube = np.minimum(self.star + sum(self.light(*source) for source in sources), self.full)
        facts = {"smear": self.smear, "transmission": self.mask}
        if not self.blur:
            return Dataset(cube, self.parang, self.psf, reference=self.reference, **facts)
        paths = {"cube": folder / "cube.fits", "reference": folder / "reference.fits"}
        for path, frames in zip(paths.values(), (cube, self.reference), strict=True):
            if frames is not None:
                blurred = ndimage.gaussian_filter(frames, self.blur / 2.355, axes=(1, 2))
                fits.writeto(path, blurred, fits.Header({"BLURFWHM": self.blur}), overwrite=True)
        facts |= {"reference": None if self.reference is None else paths["reference"]}
        facts |= {"parang": self.parang, "psf": self.psf, "pixscale": 1.0, "psf_scaling": 1.0}
        return read_dataset(paths["cube"], **facts)


def drawn(number):
    """Return the kind of data and the effects of a case. Odd numbers have one effect alone."""
    random = np.random.default_rng([number, 38])
    effects = [EFFECTS[number // 2 % len(EFFECTS)]]
    if number % 2 == 0:
        effects = random.choice(EFFECTS, random.integers(2, 4), replace=False).tolist()
    # A blur spreads saturated pixels, which then leave no trace. The others exclude each other.
    for one, other in (
        ("saturation", "blur"),
        ("stated smear", "unstated smear"),
        ("seeing", "seeing behind a mask"),
    ):
        effects = [name for name in effects if name != other or one not in effects]
    from_the_ground = any("smear" in name or "seeing" in name for name in effects)
    return str(random.choice(list(KINDS)[: 2 if from_the_ground else 3])), sorted(effects)


def night_of(kind, effects, seed):
    """Return a night with a planet of some 8 to 25 sigma, and the effects."""
    random, (counts, turns, n_reference) = np.random.default_rng([seed, 1]), KINDS[kind]
    count, rotation = int(random.integers(*counts)), random.uniform(*turns)
    if kind == "ADI" and any("smear" in name for name in effects):
        count = int(random.integers(10, 18))
    rotation = min(rotation, 32) if "corner" in effects else rotation
    made = simulate_sequence(count, SIZE, rotation=rotation, n_reference=n_reference, seed=seed)
    offset, psf = random.uniform(20, 340), made.psf * made.psf_scaling
    night = Night(made.cube.astype(float), made.parang + offset, psf, made.reference)

    def place(inner, outer, contrast, apart=3.0):
        """Add a source that is clear of the others, if there is room."""
        for _ in range(200):
            new = np.sqrt(random.uniform(inner**2, outer**2)), random.uniform(0, 360), contrast
            if all(distance(new, old) > apart * FWHM for old in night.sources):
                return night.sources.append(new)

    contrast = random.uniform(6.3, 7.0) - 0.7 * (kind == "two rolls")
    if "corner" in effects:
        corner = offset + 45 + 90 * random.integers(4) + random.uniform(-3, 3)
        night.sources.append((random.uniform(29, 31.5), corner % 360, contrast + 1))
    else:
        place(13, 24, contrast)
    if "binary" in effects or "saturation" in effects:
        place(10, 23, bright := random.uniform(0.5, 4), apart=4.0)
    if "saturation" in effects:
        night.full = max(random.uniform(0.3, 0.9) * psf.max() * 10 ** (-0.4 * bright), 0)
        night.full = max(night.full, 1.05 * night.star.max())
    for _ in range(random.integers(4, 9) * ("crowd" in effects)):
        place(13, 25, random.uniform(3.5, contrast))
    if "star outside" in effects:
        side = offset + 90 * random.integers(4) + random.uniform(-10, 10)
        night.unseen.append((random.uniform(33, 38), side % 360, random.uniform(1, 3)))
        night.unseen = [s for s in night.unseen if all(distance(s, o) > 16 for o in night.sources)]
    if "stated smear" in effects or "unstated smear" in effects:
        night.turn = rotation / (count - 1) * random.choice([0, random.uniform(0.5, 1), 1])
        night.smear = night.turn if "stated smear" in effects else None
    if "seeing" in effects or "seeing behind a mask" in effects:
        _worsen_seeing(night, random, masked="seeing" not in effects)
    if "quadrants" in effects:
        y, x = np.indices((SIZE, SIZE)) - SIZE // 2
        tilt = random.uniform(0, np.pi / 2)
        across = x * np.cos(tilt) + y * np.sin(tilt), y * np.cos(tilt) - x * np.sin(tilt)
        night.mask = np.prod([1 - 0.6 * np.exp(-0.5 * (own / 2.5) ** 2) for own in across], axis=0)
    night.blur = random.uniform(1.5, 3) * ("blur" in effects)
    return night


def _worsen_seeing(night, random, masked):
    """The PSF suits the first frames. The star loses as much to its halo as the sources do."""
    late = np.clip(np.linspace(-1, 2, len(night.star)) + random.uniform(-0.5, 0.5), 0, 1)
    night.strehl = 1 - random.uniform(0.1, 0.5) * late
    mask, night.mask, turn, night.turn = night.mask, None, night.turn, 0.0
    whole = night.light(0, 0, 0)
    night.mask, night.turn, (y, x) = mask, turn, np.array(night.psf.shape) // 2 - SIZE // 2
    core = night.strehl[:, None, None] * night.psf[y : y + SIZE, x : x + SIZE]
    night.star = night.star + (whole - core) / 2 + core * (not masked)  # Half of that is far out.
    if not masked:
        night.full = max(night.full, 1.05 * night.star.max())
        if night.reference is not None:
            night.reference = night.reference + 1.4 * core[0]


def distance(source, other):
    return float(
        np.hypot(*np.subtract(pixel_of((1, 1), *source[:2]), pixel_of((1, 1), *other[:2])))
    )
