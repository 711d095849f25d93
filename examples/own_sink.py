"""A Beam pipeline with a sink of its own, beside sunfield's. Run it beside the demo's folder."""

import apache_beam as beam

from sunfield.pipelines.replay import ComputeDays, OpenSites, SurveyArchive, WriteDays


def darkest_cell(key, products):
    """A line of CSV for each tick that has a shadow map."""
    if products.failures:
        raise RuntimeError(f"{key}: {products.failures[0]}")
    if bands := products.maps.get("shadow"):
        yield f"{key.site},{key.time},{bands['dni'].min()}"


if __name__ == "__main__":
    with beam.Pipeline("FnApiRunner") as pipeline:
        # Without `again`, the days that WriteDays has finished would give no products.
        jobs = pipeline | OpenSites("demo/archive/site.toml", "own-sink", again=True)
        products = jobs | SurveyArchive() | ComputeDays(jobs)
        summaries = products | WriteDays()
        lines = products | beam.FlatMapTuple(darkest_cell)
        _ = lines | beam.io.WriteToText(
            "own-sink/darkest.csv", shard_name_template="", header="site,time,dni"
        )
        _ = summaries | beam.Map(lambda day: print(f"wrote a day of {day.counts['maps']} maps"))
