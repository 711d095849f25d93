"""A plug-in and a trained model give a replay's rows in a stream, across a restart too."""

from sunfield.pipelines.replay import replay
from sunfield.pipelines.stream import stream
from sunfield.pipelines.train import train
from sunfield.products import read_table
from sunfield.products.tables import to_span

import trained_site
from plug_ins import Counter
from sites import assert_same_rows


def test_a_plug_in_and_a_model_across_a_restart(on_prism, tmp_path):
    rig, sources, out = on_prism, [Counter("mine", gain=5)], tmp_path / "replayed"
    rig.site = trained_site.write(tmp_path / "station")
    replay(rig.site, out, workers=1, sources=sources)
    train(rig.site, out, tmp_path / "model.npz", end=trained_site.UNSEEN, sources=sources)
    trained_site.write(tmp_path / "station", model=tmp_path / "model.npz")
    replay(rig.site, out, workers=1, sources=sources)
    assert {"mine", "untrained"} <= set(read_table(out, "points").source)
    where = {"brokers": rig.brokers, "topic_prefix": rig.prefix}
    for end in ("2024-06-04 18:30:30", None):
        rig.feed(window=to_span(None, end))
        stream(rig.site, rig.out, drain=True, sources=sources, **where)
    assert_same_rows(out, rig.out)
