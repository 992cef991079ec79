"""The fit of sources, under plain least squares, against the truth that scipy drew."""

import numpy as np
import pytest
from skies import Night, distance

from pynpoint_hsr.matching.rough import PlainFilter, rough_sky
from pynpoint_hsr.psf.template import Template
from pynpoint_hsr.sky.imaging import Imaging
from pynpoint_hsr.sky.source import Source

from scenes import gaussian

SHAPE, PSF, PARANG = (61, 61), 1e4 * gaussian((25, 25), 12, 12, 4.0), np.linspace(0, 66, 12)
IMAGING = Imaging.of(PARANG, None, Template.from_image(PSF, 4.0), 1.0, SHAPE)


def frames_with(truths, turn=0.0):
    night = Night(np.zeros((12, *SHAPE)), PARANG, PSF, None, turn=turn)
    noise = np.random.default_rng(3).normal(0, 3, night.star.shape)
    return noise + sum(night.light(*truth) for truth in truths)


def assert_match(sources, truths):
    assert len(sources) == len(truths)
    for truth in truths:
        nearest = min(sources, key=lambda source: distance(source, truth))
        assert distance(nearest, truth) < 0.05
        assert -2.5 * np.log10(nearest.flux) == pytest.approx(truth[2], abs=0.02)


def test_sources_that_overlap_are_solved_for_together():
    truths = [(18, 50, 2.0), (19, 68, 3.0), (23, 55, 3.5)]
    starts = [Source(separation + 0.7, angle - 1, 0.0) for separation, angle, _ in truths]
    assert_match(PlainFilter(frames_with(truths), IMAGING).fit(starts).sky.sources, truths)


@pytest.mark.parametrize("turn", [0.0, 4.0, 6.0])
def test_a_bright_source_shows_the_smear_that_nobody_stated(turn):
    sources = rough_sky(frames_with([(25, 140, 1.5)], turn), IMAGING).sources
    assert_match(sources, [(25, 140, 1.5)])
    assert sources[0].smear == pytest.approx((turn / 6) ** 2, abs=0.07)


def test_noise_has_no_rough_sky():
    assert rough_sky(frames_with([]), IMAGING).sources == ()


def test_negated_angles_give_no_sky():
    negated = Imaging.of(-PARANG, None, IMAGING.template, 1.0, SHAPE)
    assert rough_sky(frames_with([(20, 140, 2.0)]), negated) is None
