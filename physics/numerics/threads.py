"""Control of the threads that OpenCV and BLAS start on their own."""

import cv2
from threadpoolctl import threadpool_limits


def use_one_thread() -> None:
    """Keep both to one thread.

    Days and frames fill the cores, and sums then agree on any machine.
    """
    cv2.setNumThreads(0)
    threadpool_limits(1)
