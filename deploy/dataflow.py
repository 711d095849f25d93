"""Starts a stream on Dataflow, and leaves it running. Needs the extra `dataflow`.

python deploy/dataflow.py SITE... --brokers B --out gs://B/OUT --project P --region R --image I

IMAGE is deploy/Dockerfile, pushed. Kafka's credentials go into a file in a bucket, which
--kafka-config names. Any other option goes to Beam, such as --subnetwork. A job that already writes
these sites to OUT ends by itself once this one's workers are running.
"""

import argparse
import os
import re
import sys
import time
from collections.abc import Sequence
from pathlib import Path

from sunfield.connectors.site.site_file import read_site
from sunfield.pipelines.processes.process import prepare_process
from sunfield.schemas.errors import SunfieldError, UsageError


def parse(arguments: Sequence[str]) -> tuple[argparse.Namespace, list[str]]:
    """Its own options, and Beam's."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter, allow_abbrev=False
    )
    parser.add_argument("sites", metavar="SITE", nargs="+")
    for name in ("brokers", "out", "project", "region", "image"):
        parser.add_argument(f"--{name}", required=True)
    parser.add_argument("--topic-prefix", default="sunfield")
    parser.add_argument("--kafka-config", metavar="gs://FILE")
    parser.add_argument("--workers", type=int, default=1, help="for several sites")
    given, others = parser.parse_known_args(arguments)
    if not given.out.startswith("gs://"):
        parser.error("--out must be a gs:// URL")
    if not (config := given.kafka_config or "").startswith("gs://") and (
        config or any(name.startswith("SUNFIELD_KAFKA_") for name in os.environ)
    ):
        parser.error("the workers can read Kafka's settings only from a gs:// --kafka-config")
    name = re.sub("[^a-z0-9]", "-", read_site(Path(given.sites[0])).site.id.lower())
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
        f"--num_workers={given.workers}",
        f"--max_num_workers={given.workers}",
        "--autoscaling_algorithm=NONE",
        "--machine_type=n2-standard-2",
        *others,
    ]


def main() -> None:
    prepare_process()
    from sunfield.pipelines.stream import stream

    given, beam = parse(sys.argv[1:])
    topics = {"brokers": given.brokers, "topic_prefix": given.topic_prefix}
    stream(
        given.sites,
        given.out,
        detach=True,
        kafka_config=given.kafka_config,
        beam_options=beam,
        **topics,
    )
    print(f"Dataflow has the job. `sunfield health {given.out}` tells how it is doing.")


if __name__ == "__main__":
    try:
        main()
    except SunfieldError as error:
        print(error, file=sys.stderr)
        sys.exit(2 if isinstance(error, UsageError) else 1)
