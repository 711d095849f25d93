"""The numerical libraries' own threads."""

import cv2
from threadpoolctl import threadpool_limits


def use_one_thread() -> None:
    """Days and frames are what runs in parallel. It also makes sums the same on any machine."""
    cv2.setNumThreads(0)
    threadpool_limits(1)
