"""A team's own network, in the forms in which teams export one."""

import pickle

import cv2
import numpy as np
import onnx
import onnx.parser
import pytest

from sunfield.connectors.site.onnx_files import read_segmentation
from sunfield.connectors.site.site_file import load_site
from sunfield.physics.loop.observe import observe
from sunfield.physics.sky.own_segmentation import own_network
from sunfield.physics.sources.sky_frames import analyse_frame
from sunfield.pipelines.cli.app import cli
from sunfield.schemas.clock import Day
from sunfield.schemas.errors import UsageError
from sunfield.schemas.flags import Cloud
from sunfield.schemas.inputs import Frame
from sunfield.simulation.site import START
from sunfield.transforms.fingerprints import site_digests

from sites import CLOUDY

CONSTANTS = """<
    float[1, 3, 1, 1] w = {60, 0, -48}, float[2, 3, 1, 1] w2 = {0, 0, 48, 60, 0, 0},
    float[3, 3, 1, 1] w3 = {60, 0, 0, 0, 0, 48, 0, -99, 0}, float full = {255}, float half = {0.5},
    float cut = {0.6}, float zero = {0}, int64[1] first = {0}, int64[4] odd = {1, 3, 7, -1}
>"""
NCHW, NHWC, LOGIT = "float[n, 3, h, w]", "float[1, 96, 128, 3]", "y = Conv(x, w)"
TURN, BACK = "Transpose<perm = [0, 3, 1, 2]>", "Transpose<perm = [0, 2, 3, 1]>"


def export(path, given=NCHW, body=LOGIT, gives="float", **metadata):
    """Save a network. Those that work call a pixel cloud if its red is over 0.8 of its blue."""
    header = '<ir_version: 8, opset_import: ["" : 17]>'
    text = f"{header} g ({given} x) => ({gives}[] y) {CONSTANTS} {{ {body.replace(';', ' ')} }}"
    model = onnx.parser.parse_model(text)
    onnx.helper.set_model_props(model, {f"sunfield.{k}": v for k, v in metadata.items()})
    onnx.save(model, path)
    return path


def assert_finds_the_cloud(path):
    image, cloud = np.full((384, 384, 3), (60, 110, 200), np.uint8), np.zeros((384, 384), bool)
    cloud[:96, 192:] = True
    image[cloud] = 220
    found = own_network(read_segmentation(path)).probability(image)
    assert found.dtype == np.float32
    assert np.abs(found - cloud).mean() < 0.015


@pytest.mark.parametrize(
    "form",
    [
        {},
        {"given": "float[4, 3, 512, 512]"},
        {"given": "float[3, 64, 64]", "body": "a = Unsqueeze(x, first); y = Conv(a, w)"},
        {"given": "float[n, a, b, c]", "body": f"a1 = {TURN}(x); y = Conv(a1, w)"},
        {"given": NHWC, "body": f"a = {TURN}(x); b = Conv(a, w2); c = {BACK}(b); y = Softmax(c)"},
        {"given": "uint8[1, 3, h, w]", "body": "a = Cast<to = 1>(x); y = Conv(a, w)"},
        {"given": "float16[1, 3, h, w]", "body": "a = Cast<to = 1>(x); y = Conv(a, w)"},
        {"given": "float[1, 1, h, w]", "body": "y = Greater(x, cut)", "gives": "bool"},
        {"body": "a = Conv(x, w); y = Sigmoid(a)"},
        {"body": "y = Conv<strides = [8, 8]>(x, w)"},
        {"body": "y = Conv(x, w2)"},
        {"body": "a = Conv(x, w2); y = LogSoftmax<axis = 1>(a)"},
        {"body": "a = Conv(x, w2); y = ArgMax<axis = 1, keepdims = 0>(a)", "gives": "int64"},
        {"body": "y = Conv(x, w3)", "cloud_classes": "0, 2"},
        {
            "body": "a = Conv(x, w3); y = ArgMax<axis = 1>(a)",
            "gives": "int64",
            "cloud_classes": "0",
        },
        {"body": "a = Mul(x, half); b = Add(a, half); y = Conv(b, w)", "mean": "0.5", "std": "0.5"},
    ],
    ids=str,
)
def test_each_form_of_export_finds_the_same_cloud(tmp_path, form):
    assert_finds_the_cloud(export(tmp_path / "net.onnx", **form))


def test_weights_in_a_second_file_travel_with_the_network(tmp_path):
    model = onnx.load(path := export(tmp_path / "net.onnx"))
    weights = model.graph.initializer[0]
    weights.CopyFrom(onnx.numpy_helper.from_array(onnx.numpy_helper.to_array(weights), "w"))
    onnx.save(model, path, save_as_external_data=True, location="net.data", size_threshold=0)
    assert_finds_the_cloud(path)
    (tmp_path / "net.data").unlink()
    with pytest.raises(UsageError, match="keeps its weights in another file"):
        read_segmentation(path)


@pytest.mark.parametrize(
    ("form", "words"),
    [
        ({"body": "y = Conv(x, w3)"}, "3 classes, and does not say which are cloud"),
        ({"body": "y = Conv(x, w2)", "cloud_classes": "2"}, "counted from 0"),
        ({"body": "y = Conv(x, w2)", "cloud_classes": "cloud"}, "must be numbers"),
        ({"body": "y = ArgMax<axis = 1>(x)", "gives": "int64"}, "labels up to 2"),
        ({"body": "a = Conv(x, w); b = Sigmoid(a); y = Mul(b, full)"}, "neither probabilities nor"),
        ({"body": "a = Conv(x, w2); y = GlobalAveragePool(a)"}, "no map of the image"),
        ({"body": "a = Conv(x, w); b = Mul(a, zero); y = Div(b, zero)"}, "mostly NaN"),
        ({"body": "y = Reshape(x, odd)"}, r"fails on an input of shape \(1, 3, 384, 384\)"),
        ({"body": "y = Unheard(x)"}, "cannot load it"),
        ({"given": "float[1, 4, 64, 64]", "body": "y = Relu(x)"}, "no RGB image"),
        ({"given": "int64[1, 3, 8, 8]", "body": "y = Cast<to = 1>(x)"}, "float32 or for uint8"),
        ({"given": f"float[1] time, {NCHW}"}, "takes 2 inputs"),
        ({"output": "probability"}, "taken to give probabilities"),
        ({"output": "odds"}, 'must be "probability" or "logits"'),
        ({"std": "0"}, "std above 0"),
        ({"cloud_class": "1"}, "the known keys are"),
    ],
)
def test_what_cannot_be_told_or_run_is_refused(tmp_path, form, words):
    with pytest.raises(UsageError, match=rf"net\.onnx: .*{words}"):
        read_segmentation(export(tmp_path / "net.onnx", **form))


def test_a_damaged_file_is_refused_or_still_runs(tmp_path):
    whole, rng = (path := export(tmp_path / "net.onnx")).read_bytes(), np.random.default_rng(0)
    for data in (b"", b"version https://git-lfs", whole[: len(whole) // 2], rng.bytes(999)):
        path.write_bytes(data)
        with pytest.raises(UsageError, match="not an ONNX file"):
            read_segmentation(path)
    refused = 0
    for place in rng.integers(len(whole), size=40):
        path.write_bytes(whole[:place] + rng.bytes(1) + whole[place + 1 :])
        try:
            read_segmentation(path)
        except UsageError:
            refused += 1
    assert refused


def name_it(site, kind="sky"):
    key = f'kind = "{kind}"'
    site.write_text(site.read_text().replace(key, f'{key}\nsegmentation = "net.onnx"'))


def test_the_site_file_is_refused_with_its_network(own_sky, own_site):
    name_it(own_sky)
    with pytest.raises(UsageError, match=r'site\.toml: camera "sky": segmentation: cannot read'):
        load_site(own_sky)
    name_it(own_site, "shadow")
    with pytest.raises(UsageError, match='segmentation goes with kind = "sky"'):
        load_site(own_site)


@pytest.mark.parametrize("method", ["default", "paper"])
def test_the_network_decides_a_cameras_mask_and_makes_its_days_stale(own_sky, method):
    def analysed(model):
        data = (own_sky.parent / "sky" / CLOUDY / "110000.jpg").read_bytes()
        seen = observe(model, Frame(camera="sky", time=START * 10**6, origin="", data=data))
        return analyse_frame(model, seen, np.full(model.sensors.count, np.nan), None)

    ours, models = analysed(load_site(own_sky, method)), []
    name_it(own_sky)
    for body in (LOGIT, "a = Conv(x, w); y = Neg(a)"):
        export(own_sky.parent / "net.onnx", body=body)
        models.append(pickle.loads(pickle.dumps(load_site(own_sky, method))))
    (own_sky.parent / "net.onnx").unlink()
    plain, opposite = map(analysed, models)
    assert plain.cloud_fraction == pytest.approx(ours.cloud_fraction, abs=0.1)
    assert opposite.cloud_fraction == pytest.approx(1 - plain.cloud_fraction, abs=0.01)
    assert np.array_equal(
        opposite.mask.classes == Cloud.UNKNOWN, ours.mask.classes == Cloud.UNKNOWN
    )
    assert np.median(opposite.mask.opacity[ours.mask.classes == Cloud.CLEAR]) > 0.7
    assert np.median(opposite.mask.opacity[ours.mask.classes == Cloud.THICK]) < 0.1
    assert models[0] != models[1]
    assert len({site_digests(model, Day.of(START, 0))[0] for model in models}) == 2


def test_the_command_takes_it(sky_site, tmp_path):
    def masked(*more):
        arguments = "clouds", sky_site.parent / "sky" / CLOUDY / "110000.jpg", "--out", tmp_path
        cli.main([*map(str, (*arguments, *more))], standalone_mode=False)
        return cv2.imread(tmp_path / "110000.png", cv2.IMREAD_GRAYSCALE)[100:300, 100:300]

    opposite = export(tmp_path / "net.onnx", body="a = Conv(x, w); y = Neg(a)")
    assert (masked() != masked("--segmentation", opposite)).mean() > 0.85
