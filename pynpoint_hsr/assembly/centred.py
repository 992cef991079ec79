"""The frames of a star's files as one cube on disk, with the star at the centre of each."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from ..core.types import Array
from ..io.lazy_cube import LazyCube, noted_blur
from ..readers.protocol import FrameFile
from .grid import usual_center
from .pixels import background_to_subtract, dead_pixels, flagged_frames, median_frame, resampled


def frame_numbers(file: FrameFile, n_channels: int) -> Array:
    """Return (channels, frames in use) of the places of a file's frames among all of them."""
    count, leading = file.image.shape[0], file.image.leading
    if count % n_channels or (n_channels > 1 and leading[0] != n_channels):
        raise ValueError(
            f"There are {n_channels} wavelengths, and {file.image.path} holds a cube of "
            f"{(*leading, *file.image.shape[1:])}. Keep only one reduction in the folder."
        )
    numbers = np.arange(count).reshape(n_channels, -1)
    return numbers if file.used is None else numbers[:, np.asarray(file.used)]


class CentredCube(LazyCube):
    """Files' frames on a ``grid`` of offsets from the star, channel after channel.

    ``centers`` has the (channels, 2) of x and y for each file. ``hidden`` is a (channels, y, x)
    mask of what is to be NaN.
    """

    def __init__(
        self,
        files: Sequence[FrameFile],
        centers: Sequence[Array],
        grid: Array,
        hidden: Array | None = None,
    ) -> None:
        if hidden is not None:  # A disc's outermost single pixels would pass for dead ones.
            hidden = ndimage.binary_opening(hidden, np.ones((1, 2, 2)))
        self._files, self._centers, self._grid, self._hidden = files, centers, grid, hidden
        n_channels = len(centers[0])
        numbers = [frame_numbers(file, n_channels) for file in files]
        self._numbers = np.hstack(numbers).ravel()
        owners = np.repeat(np.arange(len(files)), [own.shape[1] for own in numbers])
        self._owners, self._n_frames = np.tile(owners, n_channels), len(owners)
        self._backgrounds = [background_to_subtract(file) for file in files]
        self._medians: dict[int, Array] = {}
        self._dead: dict[int, Array] = {}
        # Once shifted, a dead pixel is neither constant nor in one place, and could not be found.
        places = np.concatenate(centers) + grid[::-1, 0, 0]
        self._marks_dead = n_channels == 1 and bool(np.any(places != np.rint(places[0])))
        self.shape = (len(self._numbers), grid.shape[1], grid.shape[2])
        self.dtype = np.result_type(*{file.image.dtype for file in files})
        self.parts = [(n_channels, len(owners))] if n_channels > 1 else [(len(owners),)]
        self.files = [file.image.path for file in files]
        self.blurs = np.array([noted_blur(file.image.headers[0]) for file in files])[self._owners]
        x, y = usual_center(np.concatenate(centers)) - (grid.shape[1] - 1) / 2
        self.offset = float(x), float(y)

    def read(self, start: int, stop: int) -> np.ndarray:
        """Read the frames one at a time, so that large files need little memory."""
        block = np.empty((stop - start, *self.shape[1:]), self.dtype)
        for place, index in enumerate(range(start, stop)):
            owner, channel = int(self._owners[index]), index // self._n_frames
            frame = self._frame(owner, int(self._numbers[index]))
            center = self._centers[owner][channel, ::-1]
            block[place] = resampled(frame, self._grid + center[:, None, None])
            if self._hidden is not None:
                block[place][self._hidden[channel]] = np.nan
        return block

    def _frame(self, owner: int, number: int) -> Array:
        file, background = self._files[owner], self._backgrounds[owner]
        frame = flagged_frames(file, number, number + 1)[0]
        if self._marks_dead:
            if owner not in self._dead:
                self._dead = {owner: dead_pixels(file)}
            frame = np.where(self._dead[owner], np.nan, frame)
        if file.flags is not None and file.image.shape[0] > 1:
            # The other integrations of an exposure know a flagged pixel better than its neighbours.
            if owner not in self._medians:
                self._medians = {owner: median_frame([file])}
            frame = np.where(np.isnan(frame), self._medians[owner], frame)
        return frame if background is None else frame - background
