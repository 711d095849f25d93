"""Starts a site's stream on Dataflow, and leaves it running. Needs the extra `dataflow`.

python deploy/dataflow.py SITE --brokers B --out gs://B/OUT --project P --region R --image I

IMAGE is deploy/Dockerfile, pushed. Any other option goes to Beam, such as --subnetwork.
A job that already writes this site to OUT ends by itself.
"""

import argparse
import re
import sys
import time
from collections.abc import Sequence
from pathlib import Path

from sunfield.connectors.site.site_file import read_site
from sunfield.pipelines.process import prepare_process
from sunfield.schemas.errors import SunfieldError, UsageError


def parse(arguments: Sequence[str]) -> tuple[argparse.Namespace, list[str]]:
    """Its own options, and Beam's."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter, allow_abbrev=False
    )
    parser.add_argument("site")
    for name in ("brokers", "out", "project", "region", "image"):
        parser.add_argument(f"--{name}", required=True)
    parser.add_argument("--topic-prefix", default="sunfield")
    given, others = parser.parse_known_args(arguments)
    if not given.out.startswith("gs://"):
        parser.error("--out must be a gs:// URL")
    name = re.sub("[^a-z0-9]", "-", read_site(Path(given.site)).site.id.lower())
    return given, [
        "--runner=DataflowRunner",
        f"--project={given.project}",
        f"--region={given.region}",
        f"--job_name=sunfield-{name}-{int(time.time())}",
        f"--temp_location={given.out.rstrip('/')}/_dataflow",
        f"--sdk_container_image={given.image}",
        "--sdk_location=container",
        "--enable_streaming_engine",
        # The reader and the step keep their memory in their process, and a move costs a reread.
        "--experiments=no_use_multiple_sdk_containers",
        "--max_num_workers=1",
        "--machine_type=n2-standard-2",
        *others,
    ]


def main() -> None:
    prepare_process()
    from sunfield.pipelines.stream import stream

    given, beam = parse(sys.argv[1:])
    topics = {"brokers": given.brokers, "topic_prefix": given.topic_prefix}
    stream(given.site, given.out, detach=True, beam_options=beam, **topics)
    print("Dataflow has the job")


if __name__ == "__main__":
    try:
        main()
    except SunfieldError as error:
        print(error, file=sys.stderr)
        sys.exit(2 if isinstance(error, UsageError) else 1)
