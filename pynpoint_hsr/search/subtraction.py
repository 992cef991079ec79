"""Fit sources and subtract them from a search, with as little of it filtered again as will do."""

from collections.abc import Sequence
from dataclasses import replace

from ..core.geometry import crop_to
from ..psf.template import Source
from .centre import Centre, Pass
from .fitting import fit_sources
from .search import Matched, Search
from .spectrum_fit import with_own_spectra


class Subtraction:
    """A search from which more and more sources are subtracted.

    Attributes
    ----------
    sources
        Those subtracted so far.
    last
        The pass of the whole search without them. Its signal is theirs.
    centre
        What that was spliced from, or None if all of it was filtered anew.
    """

    def __init__(self, search: Search, first: Matched) -> None:
        self.sources: list[Source] = []
        self.last = Pass(search, first)
        self.centre: Centre | None = None
        self._search = search
        # Few samples learn their noise from the whole field, so a source changes it everywhere.
        self._first = self.last if first.filtered.variance is None else None
        self._part, self._separation = search, 0.0

    def add(
        self, starts: Sequence[Source], bright: Sequence[bool], dominant: bool, label: str
    ) -> list[Source]:
        """Fit sources, subtract those that have light, and return them.

        ``bright`` ones get a spectrum of their own. A ``dominant`` one lights up the whole field.
        """
        self._make_room(starts, dominant)
        part, known = self._part, self._last_of_part()
        images = crop_to(self.last.search.images, part.shape)
        # A noise model that has learnt a dominant source is of no use for its fit.
        fitted = fit_sources(part, images, starts, None if dominant else known)
        lit = [(source, own) for source, own in zip(fitted, bright, strict=True) if source.flux > 0]
        spectral = iter(with_own_spectra(part, images, [source for source, own in lit if own]))
        new = [next(spectral) if own else source for source, own in lit]
        if new:
            earlier, self.sources = self.sources, self.sources + new
            if earlier:
                self.sources = fit_sources(part, part.images, self.sources, known)
            del known, images  # They may be large, and the next pass needs the room.
            self._filter_again(label)
        return new

    def _make_room(self, starts: Sequence[Source], dominant: bool) -> None:
        """Widen the part that is filtered again until it holds the sources."""
        search, separation = self._search, max(source.separation for source in starts)
        if self._first is None or dominant:
            self._part = search
        elif separation > self._separation:
            self._separation = separation + search.fwhm / 2  # The fit may move it outward.
            self._part = search.within(self._separation)
        if self._part is search:
            self._first = None

    def _last_of_part(self) -> Matched | None:
        passes = [self.last, self.centre.inner] if self.centre else [self.last]
        return next((own.matched for own in passes if own.search.shape == self._part.shape), None)

    def _filter_again(self, label: str) -> None:
        whole, part = self._search, self._part
        del self.last
        self.centre = None
        model = whole.paths.signal(self.sources)
        whole = replace(whole, images=whole.images - model)
        part = replace(part, images=crop_to(whole.images, part.shape))
        matched = part.match(part.images, crop_to(model, part.shape), label=label)
        del model
        if self._first is not None:
            self.centre = Centre(self._separation, Pass(part, matched), self._first)
            matched = self.centre.spliced()
        self.last = Pass(whole, matched)
