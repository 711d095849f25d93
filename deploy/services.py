"""Kafka, a Flink cluster and an S3 server on this machine, without Docker.

python deploy/services.py up [kafka] [flink] [s3]     starts them, or all three
python deploy/services.py fetch                       only fetches the jars
python deploy/services.py down                        stops them, and keeps Kafka's data

It needs Java 17, and Maven to fetch the jars once. The S3 server forgets all when it stops.
"""

import argparse
import contextlib
import hashlib
import json
import os
import shlex
import shutil
import signal
import socket
import subprocess
import sys
import time
import urllib.request
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import psutil

import local_config
from local_config import HOST

HERE = Path(__file__).resolve().parent
JARS = HERE.parent / "build" / "jars"
BUCKET = "sunfield"
PORTS = {
    "kafka": 9092, "controller": 9093, "s3": 9000,
    "flink": 8081, "jobmanager": 6123, "jobserver": 8099, "workers": 50000,
}  # fmt: skip
GROUPS = {
    "kafka": ["kafka"],
    "s3": ["s3"],
    "flink": ["jobmanager", "taskmanager1", "taskmanager2", "jobserver", "workers"],
}
_JAVA = [
    *("java", "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1", "-Xms256m", "-Xmx768m"),
    *("-XX:MetaspaceSize=192m", "-XX:-UsePerfData"),
]
"""For a quick start: with less room at first, loading classes alone sets off full collections."""
_OPENS = [f"--add-opens=java.base/java.{name}=ALL-UNNAMED" for name in ("util", "lang", "nio")]
_FLINK = "org.apache.flink.runtime"
_ALLOCATOR = {"MALLOC_MMAP_THRESHOLD_": str(32 << 20), "MALLOC_TRIM_THRESHOLD_": str(128 << 20)}
"""What sunfield's own processes set for themselves: see pipelines/processes/process.py."""
_STARTUP = 120


def free_port() -> int:
    with socket.create_server((HOST, 0)) as server:
        return server.getsockname()[1]


def listens(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex((HOST, port)) == 0


def _java(service: str) -> list[str]:
    pom = HERE / "java" / f"{service}.xml"
    folder = JARS / f"{service}-{hashlib.sha256(pom.read_bytes()).hexdigest()[:8]}"
    for tool in ("java", *(["mvn"] * (not folder.exists()))):
        if not shutil.which(tool):
            sys.exit(f"{service} needs `{tool}`, which is not on the PATH")
    if not folder.exists():
        partial = folder.with_suffix(f".{os.getpid()}")
        goal = ["dependency:copy-dependencies", f"-DoutputDirectory={partial}"]
        if subprocess.call(["mvn", "-q", "-B", "-f", str(pom), *goal]):
            sys.exit(f"Maven could not fetch the jars of {service}")
        with contextlib.suppress(OSError):  # Another process was quicker.
            partial.rename(folder)
    return [*_JAVA, *_OPENS, "-cp", f"{folder}/*"]


class Services:
    """Their data, logs and process ids are in `folder`. `kafka` overrides the broker's settings."""

    def __init__(
        self, folder: Path, free_ports: bool = False, kafka: Mapping[str, object] | None = None
    ) -> None:
        self.folder, self.kafka = folder.absolute(), dict(kafka or {})
        for part in ("tmp", "flink"):
            (folder / part).mkdir(parents=True, exist_ok=True)
        if not (saved := folder / "ports.json").exists():
            saved.write_text(
                json.dumps({n: free_port() if free_ports else p for n, p in PORTS.items()})
            )
        self.ports: dict[str, int] = json.loads(saved.read_text())

    @property
    def brokers(self) -> str:
        return f"{HOST}:{self.ports['kafka']}"

    @property
    def environment(self) -> dict[str, str]:
        """For the S3 server. With keys and an endpoint, no client goes looking for others."""
        return {
            "AWS_ENDPOINT_URL": f"http://{HOST}:{self.ports['s3']}",
            "AWS_ACCESS_KEY_ID": "local",
            "AWS_SECRET_ACCESS_KEY": "local",
            "AWS_REGION": "us-east-1",
            "AWS_EC2_METADATA_DISABLED": "true",
            "NO_GCE_CHECK": "true",
        }

    @property
    def beam_options(self) -> list[str]:
        """For the Flink cluster."""
        return [
            "--runner=PortableRunner",
            f"--job_endpoint={HOST}:{self.ports['jobserver']}",
            "--environment_type=EXTERNAL",
            f"--environment_config={HOST}:{self.ports['workers']}",
        ]

    def up(self, groups: Iterable[str] = GROUPS) -> None:
        """Start what is not running, and wait until it answers."""
        names = [name for group in groups for name in GROUPS[group]]
        for name in names:
            self.start(name)
        for name in names:
            if name in self.ports:
                self._await(name, lambda: listens(self.ports[name]))  # noqa: B023
        if "kafka" in names:
            self._await("kafka", lambda: "Kafka Server started" in self._log("kafka").read_text())
        if "s3" in names:
            url = f"{self.environment['AWS_ENDPOINT_URL']}/{BUCKET}"
            _open(urllib.request.Request(url, method="PUT"))
        if "jobmanager" in names:
            self._await("jobmanager", lambda: self.ask_flink("overview")["taskmanagers"] >= 2)

    def down(self) -> None:
        for names in GROUPS.values():
            for name in names:
                self.kill(name)
        shutil.rmtree(self.folder / "tmp", ignore_errors=True)

    def ask_flink(self, path: str, method: str = "GET") -> Any:
        url = f"http://{HOST}:{self.ports['flink']}/{path}"
        return json.loads(_open(urllib.request.Request(url, method=method)))

    def process(self, name: str) -> psutil.Process | None:
        """None unless it is running, and is the very process that was started."""
        with contextlib.suppress(FileNotFoundError, psutil.Error):
            pid, born = json.loads((self.folder / f"{name}.pid").read_text())
            found = psutil.Process(pid)
            if abs(found.create_time() - born) < 2 and found.status() != psutil.STATUS_ZOMBIE:
                return found
        return None

    def kill(self, name: str) -> None:
        """With SIGKILL, and its children too."""
        if process := self.process(name):
            os.killpg(process.pid, signal.SIGKILL)
            while self.process(name) or (name in self.ports and listens(self.ports[name])):
                time.sleep(0.02)

    def start(self, name: str) -> None:
        if self.process(name):
            return
        if name in self.ports and listens(self.ports[name]):
            sys.exit(
                f"port {self.ports[name]} is taken. Change {name} in {self.folder}/ports.json."
            )
        command = self._command(name)
        # The pool starts its workers as `python`.
        path = _ALLOCATOR | {
            "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        }
        with self._log(name).open("w") as log:
            process = psutil.Popen(
                command,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                cwd=self.folder,
                env=os.environ | self.environment | path,
                start_new_session=True,
            )
        (self.folder / f"{name}.pid").write_text(json.dumps([process.pid, process.create_time()]))

    def _log(self, name: str) -> Path:
        return self.folder / f"{name}.log"

    def _await(self, name: str, ready: Callable[[], bool]) -> None:
        until = time.monotonic() + _STARTUP
        while self.process(name) and time.monotonic() < until:
            with contextlib.suppress(OSError):
                if ready():
                    return
            time.sleep(0.2)
        sys.exit(
            f"{name} did not start. The end of its log:\n{self._log(name).read_text()[-2000:]}"
        )

    def _command(self, name: str) -> list[str]:
        ports = self.ports
        if name == "s3":
            return [sys.executable, "-m", "moto.server", "-H", HOST, "-p", str(ports["s3"])]
        if name == "workers":
            return [sys.executable, str(HERE / "worker_pool.py"), str(ports["workers"])]
        if name == "kafka":
            java, file = _java("kafka"), self.folder / "kafka.properties"
            settings = local_config.kafka(self.folder, ports) | self.kafka
            file.write_text("".join(f"{key}={value}\n" for key, value in settings.items()))
            if not (self.folder / "kafka" / "meta.properties").exists():
                tool = ["kafka.tools.StorageTool", "format", "-t", "c3VuZmllbGQtbG9jYWwtMQ"]
                subprocess.run([*java, *tool, "-c", str(file)], check=True, capture_output=True)
            return [*java, "kafka.Kafka", str(file)]
        conf, java = self.folder / "flink", [*_java("flink"), f"-Djava.io.tmpdir={self.folder}/tmp"]
        settings = local_config.flink(self.folder, ports)
        text = "".join(f"{key}: {value}\n" for key, value in settings.items())
        if name == "jobmanager":
            (conf / "flink-conf.yaml").write_text(text)
        if name == "jobserver":
            return [
                *java,
                "org.apache.beam.runners.flink.FlinkJobServerDriver",
                *("--flink-master", f"{HOST}:{ports['flink']}", "--flink-conf-dir", str(conf)),
                *("--job-host", HOST, "--job-port", str(ports["jobserver"])),
                *("--artifact-port", "0", "--expansion-port", "-1"),
            ]
        entry = "entrypoint.StandaloneSessionClusterEntrypoint"
        entry = entry if name == "jobmanager" else "taskexecutor.TaskManagerRunner"
        return [*java, f"{_FLINK}.{entry}", "--configDir", str(conf)]


def _open(request: urllib.request.Request) -> bytes:
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(
        request, None, 10
    ) as reply:
        return reply.read()


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("action", choices=["up", "fetch", "down"])
    parser.add_argument("groups", nargs="*", metavar="service")
    parser.add_argument("--dir", type=Path, default=HERE.parent / "build" / "services")
    parser.add_argument("--free-ports", action="store_true", help="in place of the usual ones")
    given = parser.parse_args()
    if unknown := set(given.groups) - set(GROUPS):
        parser.error(f"{unknown.pop()} is none of {', '.join(GROUPS)}")
    if given.action == "fetch":
        for pom in (HERE / "java").glob("*.xml"):
            _java(pom.stem)
        return
    services = Services(given.dir, given.free_ports)
    if given.action == "down":
        services.down()
        return
    groups = given.groups or list(GROUPS)
    services.up(groups)
    names = {"BROKERS": services.brokers, "FLINK": " ".join(services.beam_options)}
    lines = (f"export {k}={shlex.quote(v)}\n" for k, v in (names | services.environment).items())
    (services.folder / "env").write_text("".join(lines))
    print(f"Running: {', '.join(groups)}. For $BROKERS, $FLINK and s3://{BUCKET}, run")
    print(f". {shlex.quote(str(services.folder / 'env'))}")


if __name__ == "__main__":
    main()
