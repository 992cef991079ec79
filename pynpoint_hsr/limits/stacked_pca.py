"""PCA with every number of components at once, in a form that is quick to repeat with a planet.

A planet stands still during a stack of frames, so it changes only the stacks' means. What varies
within the stacks, and among the references, holds no planet, and is decomposed once. Each trial
then works on the Gram matrix of a few hundred images, however long the sequence is.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ..core.types import Array

# An eigenvalue under this share of the largest is rounding.
_ROUNDING = 1e-13


@dataclass(frozen=True)
class Library:
    """Which frames a PCA learns from, as matrices that combine the rows of a `StackedFrames`.

    ``members`` gives images with the covariance of those frames, and ``stacks`` the target's stacks
    less their mean.
    """

    members: Array
    stacks: Array

    def subtraction(self, gram: Array, count: int) -> tuple[Array, Array]:
        """Return the (stacks, count) coefficients of the components, and those as (count, rows)."""
        size = len(self.members)
        overlaps = gram @ self.members.T
        wanted = [size - min(max(count, 1), size), size - 1]
        values, vectors = linalg.eigh(self.members @ overlaps, subset_by_index=wanted)
        lengths = np.sqrt(np.where(values > _ROUNDING * values[-1], values, np.inf))
        vectors = (vectors / lengths)[:, ::-1]
        return self.stacks @ overlaps @ vectors, vectors.T @ self.members

    def readings(self, gram: Array, of_rows: Array, numbers: Sequence[int]) -> Array:
        """Return (readings, numbers): linear readings of what each number of components leaves.

        ``of_rows`` is (readings, stacks, rows): what each row would add in the place of each stack.
        """
        coefficients, components = self.subtraction(gram, max(numbers))
        removed = np.cumsum(np.sum(coefficients.T @ of_rows * components, axis=2), axis=1)
        whole = np.sum(self.stacks * of_rows, axis=(1, 2))
        return whole[:, None] - np.pad(removed, ((0, 0), (1, 0)))[:, numbers]


@dataclass(frozen=True)
class StackedFrames:
    """The target's and the references' frames, reduced to what PCA depends on.

    Attributes
    ----------
    rows, gram
        (rows, pixels) and its Gram matrix. The rows are the target's stacks, the references' mean,
        the variation within the stacks, and that among the references.
    counts
        The number of frames in each stack, and then of the references.
    n_within
        The number of rows of the variation within the stacks.
    """

    rows: Array
    gram: Array
    counts: Array
    n_within: int

    @classmethod
    def of(
        cls, series: Array, members: Sequence[Array], references: Array, n_kept: int
    ) -> "StackedFrames":
        """Reduce (frames, pixels). Of each variation, the strongest ``n_kept`` modes are kept."""
        level = series.mean(axis=0, dtype=float)
        means = [series[own].mean(axis=0, dtype=float) for own in members]
        rests = [series[own] - m for own, m in zip(members, means, strict=True) if len(own) > 1]
        within = _strongest(np.concatenate([series[:0], *rests], dtype=np.float32), n_kept)
        means.append(references.mean(axis=0, dtype=float) if len(references) else level)
        among = _strongest((references - means[-1]).astype(np.float32), n_kept)
        rows = np.concatenate([np.array(means) - level, within, among])
        counts = np.array([*map(len, members), len(references)])
        return cls(rows.astype(np.float32), rows @ rows.T, counts, len(within))

    def library(self, target: bool, references: bool) -> Library:
        """Return the library of the target's frames, of the references, or of both."""
        n_stacks, identity = len(self.counts) - 1, np.eye(len(self.rows))
        counts = self.counts * np.append(np.full(n_stacks, target), references)
        means, within, among = np.split(identity, np.cumsum([n_stacks + 1, self.n_within]))
        centred = means - counts @ means / counts.sum()
        members = [(np.sqrt(counts)[:, None] * centred)[counts > 0]]
        members += [within] * target + [among] * references
        return Library(np.concatenate(members), centred[:n_stacks])

    def residuals(self, library: Library, numbers: Sequence[int]) -> Iterator[Array]:
        """Yield the (stacks, pixels) that each of some rising numbers of components leaves."""
        coefficients, components = library.subtraction(self.gram, max(numbers))
        left, done = library.stacks.astype(np.float32) @ self.rows, 0
        for number in numbers:
            images = components[done:number].astype(np.float32) @ self.rows
            left, done = left - coefficients[:, done:number].astype(np.float32) @ images, number
            yield left

    def with_signal(self, pixels: Array, signal: Array, weights: Array) -> "Trial":
        """Return the trial of a signal on some pixels, which is read with some weights.

        ``signal`` is (stacks, pixels), and ``weights`` (readings, stacks, pixels).
        """
        rows, extra = self.rows[:, pixels], len(self.rows) - len(signal)
        cross = np.pad(signal @ rows.T, ((0, extra), (0, 0))).astype(float)
        square = np.pad(signal @ signal.T, (0, extra)).astype(float)
        of_signal = np.pad(weights @ signal.T, ((0, 0), (0, 0), (0, extra)))
        return Trial((self.gram, cross + cross.T, square), (weights @ rows.T, of_signal))


@dataclass(frozen=True)
class Trial:
    """A signal in the frames: the terms of the Gram matrix and the readings, by power of flux."""

    gram: tuple[Array, Array, Array]
    of_rows: tuple[Array, Array]

    @property
    def whole(self) -> Array:
        """The readings of the signal itself, without any subtraction."""
        return np.trace(self.of_rows[1], axis1=1, axis2=2)

    def readings(self, library: Library, numbers: Sequence[int], flux: float) -> Array:
        """Return those of `Library.readings`, with ``flux`` times the signal in the frames."""
        gram = self.gram[0] + flux * self.gram[1] + flux**2 * self.gram[2]
        of_rows = self.of_rows[0].astype(float) + flux * self.of_rows[1].astype(float)
        return library.readings(gram, of_rows, numbers)


def _strongest(images: Array, count: int) -> Array:
    """Return at most ``count`` images with nearly the same covariance."""
    if len(images) <= count:
        return images
    from sklearn.utils.extmath import randomized_svd  # slow to load, and seldom needed

    _, strengths, modes = randomized_svd(images, count, n_iter=3, random_state=0)
    return strengths[:, None] * modes
