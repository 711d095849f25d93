"""Opens a network in ONNX Runtime, which is imported only then."""

import os
from typing import Any

from ...schemas.errors import UsageError


def open_session(data: bytes) -> Any:
    """A session for the bytes of an ONNX file, which threads may share. Raises UsageError."""
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")  # Or it reports its use to its maker.
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1  # Workers share the cores, and each must get the same sums.
    options.log_severity_level = 4  # Its errors are raised, so they need not be printed.
    try:
        return onnxruntime.InferenceSession(data, options, providers=["CPUExecutionProvider"])
    except Exception as error:  # ONNX Runtime's errors have no other base in common.
        raise UsageError(
            f"ONNX Runtime {onnxruntime.__version__} cannot load it. Export it with standard "
            f"operators, and an opset that this version knows. It says: {one_line(error)}"
        ) from None


def one_line(error: Exception) -> str:
    """An error's message without its line breaks."""
    return " ".join(str(error).split())
