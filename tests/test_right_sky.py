"""Sources are found and measured right, however they appear and whatever else is on the sky.

Each effect is drawn once, or with PYNPOINT_HSR_CASES=1000 that many cases. benchmarks/recovery.py
sums up their errors.
"""

import os

import numpy as np
import pytest
from skies import EFFECTS, distance, drawn, night_of

from pynpoint_hsr import detect_planets, measure_photometry

from scenes import ONE_CORE, pixel_of
from told import doubts

pytestmark = pytest.mark.filterwarnings("ignore::pynpoint_hsr.HSRWarning")
# How far a right source may be off, unless its stated error is over half of that.
PIXELS = 0.5
MAGNITUDES = 0.2


def measured(number, folder):
    """Return a case's faults in words, and its planet's miss in magnitudes with its error."""
    night = night_of(*drawn(number), number)
    data, faults = night.dataset(folder), []
    found = detect_planets(data, flux_map=False, execution=ONE_CORE)
    listed = [(c.separation, c.angle, c.contrast, c.sigma, c.verdict) for c in found.candidates]
    for truth in night.sources:
        best = min(listed, key=lambda own: distance(own, truth), default=None)
        if best is None or distance(best, truth) > 2 * PIXELS:
            faults.append(f"{np.round(truth, 2)} is lost")
        elif best[4] != "point source":
            faults.append(f"{np.round(truth, 2)} is {best[4]}")
    others = [
        own for own in listed if all(distance(own, s) > 2 for s in night.sources + night.unseen)
    ]
    said = doubts(found)
    if others or said:
        # What the star's own speckles give, without any source, is no fault of the sky's fit.
        empty = detect_planets(night.dataset(folder, False), flux_map=False, execution=ONE_CORE)
        last = len(empty.sigma) - 1
        places = (np.rint(pixel_of(empty.sigma.shape, *own[:2])).clip(0, last) for own in others)
        real = [not empty.sigma[*place.astype(int)] > 4 for place in places]
        faults += [f"a false source {own}" for own, new in zip(others, real, strict=True) if new]
        if all(real) and np.fmax(empty.null_peak, np.nanmax(np.abs(empty.sigma))) < 4.5:
            faults += [f"a false {code}" for code in said]
        data = night.dataset(folder)
    starts = [(r + 0.3, angle - 0.5) for r, angle, _ in night.sources[:2]]
    fit = measure_photometry(data, starts, execution=ONE_CORE)
    for row, truth in zip(fit.table, night.sources, strict=False):
        room = np.hypot(row[5], np.radians(row[6]) * row[2])
        if not distance(row[2:], truth) < max(PIXELS, 2 * room):
            faults.append(f"{np.round(truth, 2)} is measured at {row[2:4].round(2)}")
        if not abs(row[4] - truth[2]) < max(MAGNITUDES, 2 * row[7]):
            faults.append(f"{np.round(truth, 2)} is measured as {row[4]:.2f} ± {row[7]:.2f}")
    return faults, fit.contrast[0] - night.sources[0][2], fit.contrast_error[0]


# A star beyond the edge beside a planet, a crowd on one ring, a crowd in changing seeing, a
# saturated binary among bright speckles, and a star whose rings pass for one beyond the edge.
HARD = (3211, 4006, 3226, 4060, 6778)


@pytest.mark.parametrize(
    "number",
    range(int(os.environ.get("PYNPOINT_HSR_CASES", 0))) or [*range(1, 2 * len(EFFECTS), 2), *HARD],
    ids=lambda number: "{}: {}: {}".format(drawn(number)[0], " + ".join(drawn(number)[1]), number),
)
def test_the_right_sky(number, tmp_path):
    assert measured(number, tmp_path)[0] == []
