"""Fake planets near a disk, whose fit may take their light."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..core.notices import withholding
from ..dataset.spectral import check_spectra
from ..detection.disk_free import without_disk
from ..frames.frames import Frames
from ..frames.preparation import Preparation
from ..parallel.execution import SERIAL, Execution
from ..parallel.threads import one_blas_thread
from ..search.confusion import disk_at
from ..search.passes import Pass
from ..search.sources import SignificanceMaps
from ..search.start import start_search
from ..sky.source import Source
from .search_trials import SearchTrials, fitted_share, sigma_of, whole_search

# A planet is near a disk if the light round it is this share of a flux that gives some 5σ.
_NEAR = 0.01


class DiskTrials(SearchTrials):
    """Near the disk, each planet goes into the frames, and the fit and the search start afresh.

    ``preparation`` keeps its channels, and ``prepared`` are its frames less the disk.
    """

    def __init__(
        self,
        preparation: Preparation,
        prepared: Frames,
        execution: Execution,
        known: Sequence[Source],
        spectrum: Any,
    ) -> None:
        self._spectrum = check_spectra(spectrum, prepared.imaging.channels.given)[0]
        search = start_search(prepared, execution).with_spectrum(self._spectrum)
        super().__init__(search, known, prepared.full_shape)
        self._preparation, self._known = preparation.for_workers(), known
        self._contrasts = np.zeros(len(prepared.imaging.channels.given))
        self._contrasts[prepared.imaging.channels.given] = self._spectrum

    @one_blas_thread()
    def sigma(self, separation: float, angle: float, flux: float) -> float:
        """Return the σ at the place of a planet of ``flux`` times the PSF; NaN without a test."""
        planet = self.planet(separation, angle, flux)
        if not self._near_disk(planet):
            return super().sigma(separation, angle, flux)
        return sigma_of(planet, self._search_with(planet))

    @one_blas_thread()
    def recover(self, separation: float, angle: float, flux: float) -> tuple[float, float]:
        """Return `sigma`, and the share of ``flux`` by which the flux fitted there rises."""
        planet = self.planet(separation, angle, flux)
        if not self._near_disk(planet):
            return super().recover(separation, angle, flux)
        found = self._search_with(planet)
        if np.isnan(sigma := sigma_of(planet, found)):
            return sigma, np.nan
        search = found.last.search
        lit = Pass(
            search.with_sky(search.sky.apart_from([planet], search.fwhm)), found.last.matched
        )
        return sigma, fitted_share(lit, planet) - fitted_share(
            self._blind.last.near([planet]), planet
        )

    def is_linear(self, separation: float, angle: float, threshold: float) -> bool:
        """Return the same as without a disk, if that is far away. Its fit makes σ jump."""
        return not self._near_disk(Source(separation, angle)) and super().is_linear(
            separation, angle, threshold
        )

    def _near_disk(self, planet: Source) -> bool:
        disk = self._blind.last.search.disk
        assert disk is not None
        around = disk_at(disk, [planet])[1, 0]
        return bool(around > _NEAR * self.typical_flux(planet.separation))

    def _search_with(self, planet: Source) -> SignificanceMaps:
        def inject(channel: int, target: Frames) -> Frames:
            return target.with_sources([planet], self._contrasts[channel])

        with withholding():  # The search without the planet has given the same notices.
            places = [source[:2] for source in self._known]
            prepared = without_disk(self._preparation.changed(inject), SERIAL, places)
            return whole_search(
                start_search(prepared, SERIAL).with_spectrum(self._spectrum), self._known
            )
