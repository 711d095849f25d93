"""Reads a burst of the shadow speed sensor, and finds the delays between its photodiodes."""

import io
import re

import numpy as np
import scipy  # It loads `signal` at its first use, which spares most sites half a second.
from scipy import ndimage

from ...schemas.arrays import FloatArray
from ...schemas.errors import BadInput
from ...schemas.inputs import Cause
from ...schemas.text import decode_text

DIODES, MAX_BURST_BYTES = 9, 16 << 20
_SMOOTHING = 0.012
"""Seconds. No shadow's edge is sharper: the sun is half a degree wide."""


def read_burst(data: bytes) -> FloatArray:
    """A burst's channels, with shape (9, samples), from a NumPy file or from lines of numbers.

    A line's last nine numbers count, so that it may start with a time. Headings are skipped. Raises
    BadInput.
    """
    if not data:
        raise BadInput(Cause.EMPTY, "the file is empty")
    if len(data) > MAX_BURST_BYTES:
        raise BadInput(Cause.OVERSIZED, f"the burst is over {MAX_BURST_BYTES >> 20} MB")
    try:
        table = _binary(data) if data.startswith(b"\x93NUMPY") else _text(data)
    except (ValueError, TypeError, EOFError, MemoryError) as error:
        raise BadInput(Cause.GARBLED, f"not a table of {DIODES} channels: {error}") from None
    if table.ndim != 2 or table.shape[1] != DIODES or not np.all(np.abs(table) < 1e30):
        raise BadInput(Cause.GARBLED, f"not a table of {DIODES} channels of numbers")
    return table.T


def _binary(data: bytes) -> FloatArray:
    return np.load(io.BytesIO(data), allow_pickle=False).astype(float)


def _text(data: bytes) -> FloatArray:
    text = decode_text(data)
    if re.search(r"\d[;\t]", text):
        text = text.replace(",", ".")
    lines = re.sub('[,;"]', " ", text).splitlines()
    lines = lines[: len(lines) - (text[-1:] not in "\r\n")]  # It may be cut off.
    rows = [line for line in lines if re.match(r"\s*[-+]?\.?\d", line)]
    if not rows:
        raise ValueError("it has no line of numbers")
    return np.loadtxt(rows, usecols=range(-DIODES, 0), ndmin=2)


def smooth(channels: FloatArray, rate: float) -> FloatArray:
    """Smooth channels that were sampled at `rate` hertz, and cut off the ends that this spoils."""
    margin = round(4 * _SMOOTHING * rate) + 1
    return ndimage.gaussian_filter1d(channels, _SMOOTHING * rate)[:, margin:-margin]


def delay(first: FloatArray, second: FloatArray, reach: int) -> tuple[float, float]:
    """By how many samples `second` follows `first`, up to `reach`, and their correlation there.

    The correlation is Pearson's at each delay, so neither diode needs a calibration.
    """
    middle = first[reach:-reach] - first[reach:-reach].mean()
    second, size = second - second.mean(), len(middle)
    total, squares = (np.concatenate([[0], np.cumsum(v)]) for v in (second, second**2))
    variance = squares[size:] - squares[:-size] - (total[size:] - total[:-size]) ** 2 / size
    scale = np.sqrt(np.maximum(variance, 0) * (middle @ middle))
    if not scale.min() > 1e-12 * (np.abs(first).max() ** 2 + 1e-30):
        return 0.0, 0.0
    correlation = scipy.signal.correlate(second, middle, "valid", "fft") / scale
    k = int(correlation.argmax())
    if not 0 < k < 2 * reach:
        return float(k - reach), 0.0
    before, best, after = correlation[k - 1 : k + 2].tolist()
    return k - reach + (after - before) / (4 * best - 2 * before - 2 * after + 1e-30), best
