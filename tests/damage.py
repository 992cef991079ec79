"""What goes wrong with real data, for the property test. It is applied in the order of DAMAGE.

Each function changes the keywords `a` of a night of `kinds`, with a random generator `r`.
"""

from copy import deepcopy
from functools import partial
from itertools import takewhile
from typing import NamedTuple

import numpy as np
from kinds import KINDS, with_source
from scipy import ndimage

from scenes import pixel_of

# The second comes after the bad pixels, which the shift then smears.
REALIGNED, REALIGNED_LATE = "own frames, realigned", "own frames, with their bad pixels"
SWAPPED = "x and y swapped"
OTHER_AXIS = {"x": "y", "y": "x", "dx": "dy", "dy": "dx"}


class Damage(NamedTuple):
    """`codes`: the doubts and refusals that name it. What can be repaired has none.

    A kind of data must have the keyword `needs` of the simulator, and at least `frames` frames.
    """

    apply: object
    codes: tuple[str, ...] = ()
    needs: str = "n_frames"
    frames: int = 1


def n_frames(a):
    return a["cube"].shape[-3]


def frame(a, t):
    return a["cube"][..., t, :, :]


def put(array, r, value, count=1, spread=20, size=1):
    for y, x in array.shape[-1] // 2 + r.integers(-spread, spread, (count, 2)):
        array[..., y : y + size, x : x + size] = value
    return array


def to_psf(change):
    """Damage each channel's PSF alike. `change` sees it with a peak of 1."""

    def apply(a, r):
        seed, spectral = r.integers(10**6), a["wavelengths"] is not None
        psfs = a["psf"] if spectral else [a["psf"]]
        peaks = a.setdefault("peaks", [psf.max() for psf in psfs])
        pairs = zip(psfs, peaks, strict=True)
        new = [peak * change(psf / peak, np.random.default_rng(seed)) for psf, peak in pairs]
        a["psf"] = np.array(new) if spectral else new[0]

    return apply


def moving(psf, r):
    shifts = r.uniform(-1, 1, (r.integers(2, 6), 2)) * r.choice([0.5, 2, 6])
    return np.array([ndimage.shift(psf, shift, order=5, mode="nearest") for shift in shifts])


def with_bad_frame(psf, r):
    good = [psf] * 3 if psf.ndim == 2 else list(psf)
    bad = [good[0] * r.uniform(0, 0.7), ndimage.gaussian_filter(good[0], 3)][r.integers(2)]
    return np.array([*good, bad])


def second_star(psf, r):
    return psf + r.uniform(0.1, 1) * ndimage.shift(psf, r.uniform(3, 10, 2) * [1, -1])


def reorder(a, order):
    a["cube"], a["parang"] = frame(a, order), a["parang"][order]


def shift(images, dy, dx):
    by = (0,) * (images.ndim - 2) + (dy, dx)
    return ndimage.shift(images, by, order=5, mode="nearest")


def move(a, shifts):
    """Move each frame. Their mean place is the user's centre, and stays."""
    for t, (dy, dx) in enumerate(shifts - shifts.mean(axis=0)):
        frame(a, t)[:] = shift(frame(a, t), dy, dx)


def jitter(a, r):
    move(a, r.normal(0, r.uniform(0.1, 1), (n_frames(a), 2)))


def drift(a, r):
    move(a, np.outer(np.linspace(0, 1, n_frames(a)), r.uniform(-1.5, 1.5, 2)))


def rolls_apart(a, r):
    move(a, np.outer(np.arange(n_frames(a)) >= n_frames(a) / 2, r.uniform(-0.5, 0.5, 2)))


def channels_apart(a, r):
    shifts = r.normal(0, 0.4, (len(a["cube"]), 2))
    for cube, (dy, dx) in zip(a["cube"], shifts - shifts.mean(axis=0), strict=True):
        cube[:] = shift(cube, dy, dx)


def scale_some(a, r, factor):
    count = r.integers(1, max(n_frames(a) // 3, 1) + 1)
    start = r.integers(n_frames(a) - count + 1)
    frame(a, slice(start, start + count))[:] *= factor


def cloud(a, r):
    noise = np.diff(a["cube"][..., :6, :6]).std() / np.sqrt(2)
    before = a["cube"].copy()
    scale_some(a, r, r.uniform(0.05, 0.7))
    a["cube"] += r.normal(0, 0.7 * noise, before.shape) * (a["cube"] != before)


def hit(a, r):
    """A cosmic ray of several pixels, too large to be taken for a hot one."""
    put(frame(a, r.integers(n_frames(a))), r, np.nanmax(a["cube"]) * r.uniform(0.5, 5), size=3)


def galaxy_place(a, seed):
    """Return its separation and angle. It is the first damage, and so has the seed's first draw."""
    return 0.33 * a["cube"].shape[-1], np.random.default_rng(seed).uniform(170, 310)


def galaxy(a, r):
    """Its peak is about as high as the planet's, so that a search can be asked to find it."""
    place, width = galaxy_place(a, r), r.uniform(5, 8)
    magnitude = a["planet"][2] - 2.5 * np.log10(1 + (width / a["fwhm"]) ** 2)
    a.update(with_source(a, *place, magnitude, width))


def own_frames(a, r, realigned=False):
    copies = a["cube"][r.permutation(n_frames(a))[: r.integers(1, n_frames(a) + 1)]]
    copies, others = copies * r.uniform(0.5, 3) + r.uniform(0, 20), a["reference"]
    if realigned:
        copies = shift(np.nan_to_num(copies), *r.uniform(-0.7, 0.7, 2))
    a["reference"] = [others, copies] if r.integers(2) else np.concatenate([copies, others])


def same_star(a, r):
    """Half of the references are the target again, at nearly its angles."""
    count = len(a["reference"]) // 2
    angles = np.linspace(a["parang"].min(), a["parang"].max(), count) + r.uniform(-1, 1)
    other = a | {"cube": a["reference"][:count] / 1.4, "parang": angles}
    a["reference"] = [a["reference"][count:], with_source(other, *a["planet"])["cube"]]


def wrong_fluxes(a, r):
    factors = np.ones(len(a["psf"]))
    factors[r.integers(len(factors))] = r.choice([0.4, 2.5])
    a["psf"] = (a["psf"].T * factors).T


def to_all_frames(a, change):
    a["cube"], stars = change(a["cube"]), a["reference"]
    if stars is not None:
        a["reference"] = list(map(change, stars)) if isinstance(stars, list) else change(stars)


def off_centre(a, r):
    pixels = r.integers(1, 4)
    to_all_frames(a, lambda frames: shift(frames, 0, pixels))


def blank(a, r):
    a["cube"][..., r.integers(n_frames(a), size=2), :, :] = 0


def noisy(a, r):
    frame(a, 9)[:] = r.normal(frame(a, 9), 300)


def hot_pixels(a, r):
    """They have noise of their own, unlike stuck ones, and are hot in the references too."""
    dark = put(np.zeros(a["cube"].shape[-2:]), r, np.nanmax(a["cube"]) * r.uniform(0.1, 5), 5)
    to_all_frames(a, lambda frames: frames + r.poisson(dark, frames.shape))


def hot_cluster(a, r):
    """Two to four hot pixels that touch, and so do not stand out from all their neighbours."""
    dark = put(np.zeros(a["cube"].shape[-2:]), r, np.nanmax(a["cube"]) * r.uniform(1, 5), size=2)
    dark[dark > 0] *= r.permutation([1, 0.7, *r.integers(2, size=2)])
    to_all_frames(a, lambda frames: frames + r.poisson(dark, frames.shape))


def dead_patch(a, r):
    """Up to nine missing pixels that touch, on the planet's path."""
    dead = np.zeros(a["cube"].shape[-2:], dtype=bool)
    y, x = np.rint(pixel_of(dead.shape, *a["planet"][:2]) + r.uniform(-2.5, 0.5, 2)).astype(int)
    dead[y : y + 3, x : x + 3] = r.random((3, 3)) < r.uniform(0.2, 0.8)
    to_all_frames(a, lambda frames: np.where(dead, np.nan, frames))


def cosmic_rays(a, r):
    for t in r.integers(n_frames(a), size=min(8, n_frames(a))):
        put(frame(a, t), r, 1e5)


def centre_on(a, x, y):
    middle = (a["cube"].shape[-1] - 1) / 2
    to_all_frames(a, lambda frames: shift(frames, middle - y, middle - x))


#: The remedies that a notice's `values` spell out.
BY_VALUES = {
    "off_centre": centre_on,
    "two_centres": lambda a, dx, dy: a.update(cube=shift(a["cube"], dy, dx)),
    "source_in_reference": lambda a, reference: a["reference"].pop(reference - 1),
}
DAMAGE = {
    "galaxy": Damage(galaxy),
    "same star": Damage(same_star, ("source_in_reference",), "n_reference"),
    "second star": Damage(to_psf(second_star), ("psf_shape", "psf_unlike_source")),
    "saturated": Damage(to_psf(lambda p, r: np.minimum(p, r.uniform(0.2, 1))), ("psf_saturated",)),
    "moving PSF": Damage(to_psf(moving)),
    "bad PSF frame": Damage(to_psf(with_bad_frame)),
    "noisy PSF": Damage(to_psf(lambda p, r: r.normal(p, r.uniform(0, 0.005)))),
    "PSF pedestal": Damage(to_psf(lambda p, r: p + r.uniform(-0.05, 0.3))),
    "hot PSF pixels": Damage(
        to_psf(lambda p, r: put(p, r, r.uniform(0.2, 9), r.integers(1, 4), 9))
    ),
    "dead PSF pixel": Damage(to_psf(lambda p, r: put(p, r, r.choice([0, -0.2]), 1, 3))),
    "hole in PSF": Damage(
        to_psf(lambda p, r: put(p, r, np.nan, 1, 4, r.integers(1, 4))), ("psf_unusable",)
    ),
    "cut PSF": Damage(
        to_psf(lambda p, r: p[..., p.shape[-1] // 2 - r.integers(13) :]), ("psf_cut",)
    ),
    "a PSF's flux": Damage(wrong_fluxes, ("psf_channel_fluxes",), "wavelengths"),
    "gap": Damage(lambda a, r: reorder(a, abs(a["parang"] - r.uniform(-9, 9)) > 5), frames=30),
    # Where a few frames stray, the data cannot show whether they counted for the centre.
    "jitter": Damage(jitter, ("two_centres",)),
    "drift": Damage(drift),
    "rolls apart": Damage(rolls_apart),
    "channels apart": Damage(channels_apart, needs="wavelengths"),
    "cloud": Damage(cloud, frames=4),
    "exposure times": Damage(lambda a, r: scale_some(a, r, r.choice([0.5, 2, 4])), frames=4),
    "off-centre": Damage(off_centre, ("off_centre",)),
    "own frames": Damage(own_frames, needs="n_reference"),
    REALIGNED: Damage(partial(own_frames, realigned=True), needs="n_reference"),
    "stuck pixels": Damage(lambda a, r: put(a["cube"], r, r.choice([0, np.nan, 6e4]), 5)),
    "hot pixels": Damage(hot_pixels),
    "hot cluster": Damage(hot_cluster),
    "dead patch": Damage(dead_patch),
    REALIGNED_LATE: Damage(partial(own_frames, realigned=True), needs="n_reference"),
    "cosmic rays": Damage(cosmic_rays),
    "large cosmic ray": Damage(hit),
    "blank frames": Damage(blank, frames=10),
    "noisy frame": Damage(noisy, frames=10),
    "shuffled": Damage(lambda a, r: reorder(a, r.permutation(n_frames(a)))),
    "dithered": Damage(lambda a, r: reorder(a, np.argsort(np.arange(n_frames(a)) // 3 % 3))),
    "binning": Damage(lambda a, r: a.update(binning=2), frames=30),
    "wrapped": Damage(lambda a, r: a.update(parang=a["parang"] % 360)),
    "wrong sign": Damage(lambda a, r: a.update(parang=-a["parang"]), ("angle_sign",)),
    SWAPPED: Damage(lambda a, r: to_all_frames(a, lambda c: c.swapaxes(-1, -2)), ("angle_sign",)),
    "frames last": Damage(
        lambda a, r: a.update(cube=np.moveaxis(a["cube"], -3, -1)), ("swapped_axes",)
    ),
    "radians": Damage(lambda a, r: a.update(parang=np.radians(a["parang"])), ("angle_unit",)),
    "an angle short": Damage(lambda a, r: a.update(parang=a["parang"][1:]), ("angle_count",)),
    "mas": Damage(lambda a, r: a.update(pixscale=27.0), ("pixscale_unit",)),
}


def possible(kind, names):
    """Return the names of the damage that a kind of data can take, in the order of DAMAGE."""
    night = KINDS[kind][0]
    names = [name for name in DAMAGE if name in names and DAMAGE[name].needs in night]
    names = [name for name in names if night["n_frames"] >= DAMAGE[name].frames]
    # Two mirrors make a rotation, which no data can show. And one reference is spoilt at a time.
    spoilt = "same star", "own frames", REALIGNED, REALIGNED_LATE
    for group in ("wrong sign", SWAPPED), spoilt:
        later = [name for name in group if name in names][1:]
        names = [name for name in names if name not in later]
    return names


def damaged(night, kind, names, seed, remedies=None):
    """Return the keywords of a night with some damage, and the names of what it could take.

    `remedies` has, by damage and in order, each notice or refusal that the user has acted on.
    """
    a = night | {"planet": KINDS[kind][1], "fwhm": KINDS[kind][0].get("fwhm", 4)}
    remedies = remedies or {}
    r, names = np.random.default_rng(seed), possible(kind, names)
    for name in names:
        notice = remedies.get(name)
        before = deepcopy(a) if notice else None
        DAMAGE[name].apply(a, r)
        if notice and notice.code in BY_VALUES and notice.values:
            # The notice saw the frames as they then were, and here they are not swapped yet.
            swapped = SWAPPED in names and SWAPPED not in takewhile(name.__ne__, remedies)
            values = {OTHER_AXIS.get(k, k) if swapped else k: v for k, v in notice.values.items()}
            BY_VALUES[notice.code](a, **values)
        elif notice:  # The other remedies ask for the input as it should be, such as another PSF.
            a = before
    return {key: a[key] for key in a if key not in ("planet", "fwhm", "peaks")}, names
