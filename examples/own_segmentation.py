"""Replays the demo with a cloud segmentation of one's own. Run it beside the folder `demo`.

A real network comes from `torch.onnx.export` or tf2onnx. This one has a single layer, whose logit
of cloud rises as a pixel's red nears its blue.
"""

from pathlib import Path

import onnx.parser

from sunfield.pipelines.replay import replay
from sunfield.products import read_table

NETWORK = """
<ir_version: 8, opset_import: ["" : 17]>
clouds (float[1, 3, rows, columns] image) => (float[1, 1, rows, columns] logit)
<float[1, 3, 1, 1] weights = {60, 0, -48}>
{
    logit = Conv(image, weights)
}
"""

if __name__ == "__main__":
    archive = Path("demo/archive")
    onnx.save(onnx.parser.parse_model(NETWORK), archive / "clouds.onnx")

    text = (archive / "site.toml").read_text("utf-8")
    text = text.replace('kind = "sky"', 'kind = "sky"\nsegmentation = "clouds.onnx"')
    (archive / "own-segmentation.toml").write_text(text, "utf-8")

    replay(archive / "own-segmentation.toml", "demo/own-segmentation", workers=1)
    sky = read_table("demo/own-segmentation", "sky")
    print(sky.groupby([sky.time.dt.date, "camera"]).cloud_fraction.mean().round(2))
