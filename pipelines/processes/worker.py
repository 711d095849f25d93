"""A local worker process: Beam's own, but quiet, and it never outlives its command."""

import logging
import os
import signal
import sys
import threading
import time

from .process import importing, prepare_process, run_and_leave


def _end_with(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(0.2)
    os._exit(1)


def main() -> None:
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    threading.Thread(target=_end_with, args=(os.getppid(),), daemon=True).start()
    prepare_process()
    logging.disable(logging.WARNING)
    with importing():
        from apache_beam.runners.worker import sdk_worker_main

        from .. import replay  # noqa: F401

    sdk_worker_main.main(sys.argv)


if __name__ == "__main__":
    run_and_leave(main)
