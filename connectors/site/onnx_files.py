"""A team's own segmentation network, as training frameworks export it."""

from pathlib import Path

from ...physics.sky.own_segmentation import own_network
from ...schemas.errors import UsageError
from ..text import read_bytes


def read_segmentation(path: Path) -> bytes:
    """Read an ONNX file with any weights that lie beside it, and try it out. Raises UsageError."""
    import onnx
    from google.protobuf.message import DecodeError, EncodeError

    try:
        model = onnx.load_model_from_string(read_bytes(path))
    except DecodeError:
        model = onnx.ModelProto()
    if not model.graph.output:
        raise UsageError(
            f"{path} is not an ONNX file, or is cut short. Export the network with "
            "torch.onnx.export or tf2onnx, and copy the whole file."
        )
    try:
        onnx.load_external_data_for_model(model, str(path.resolve().parent))
        data = model.SerializeToString()
    except (onnx.checker.ValidationError, EncodeError, OSError, ValueError) as error:
        raise UsageError(
            f"{path} keeps its weights in another file, which must lie beside it, whole and under "
            f"2 GB: {error}"
        ) from None
    try:
        own_network(data)
    except UsageError as error:
        raise UsageError(f"{path}: {error}") from None
    return data
