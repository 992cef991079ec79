"""A checksum of frames, wherever they lie."""

import math
import zlib
from typing import Any

import numpy as np

_BLOCK_VALUES = 1 << 20


def checksum(cube: Any) -> int:
    """Return the CRC of a cube's values and mask. It is read in blocks, and never held whole."""
    *channels, n_frames, height, width = cube.shape
    step, crc = math.ceil(_BLOCK_VALUES / (height * width)), 0
    for channel in np.ndindex(*channels):
        for start in range(0, n_frames, step):
            frames = slice(start, min(start + step, n_frames))
            block = cube[(*channel, frames)] if channel else cube[frames]
            crc = zlib.crc32(np.ascontiguousarray(block).data, crc)
            crc = zlib.crc32(np.ascontiguousarray(np.ma.getmask(block)).data, crc)
    return crc
