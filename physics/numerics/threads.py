"""Control of the threads that OpenCV and BLAS start on their own."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import cv2
from threadpoolctl import ThreadpoolController, threadpool_limits


def use_one_thread() -> None:
    """Keep both to one thread.

    Days and frames fill the cores, and sums then agree on any machine.
    """
    cv2.setNumThreads(0)
    threadpool_limits(1)


_controller = cache(ThreadpoolController)
"""Finding the loaded libraries takes longer than decoding a frame, so it is done once."""


@contextmanager
def one_thread() -> Iterator[None]:
    """As `use_one_thread`, for a block in a program whose own settings must come back after it."""
    before = cv2.getNumThreads()
    cv2.setNumThreads(0)
    try:
        with _controller().limit(limits=1):
            yield
    finally:
        cv2.setNumThreads(before)
