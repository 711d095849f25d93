"""The settings of the local Kafka broker and Flink cluster. Everything binds to 127.0.0.1."""

from collections.abc import Mapping
from pathlib import Path

HOST = "127.0.0.1"


def kafka(folder: Path, ports: Mapping[str, int]) -> dict[str, object]:
    listeners = f"PLAINTEXT://{HOST}:{ports['kafka']}"
    return {
        "process.roles": "broker,controller",
        "node.id": 1,
        "controller.quorum.voters": f"1@{HOST}:{ports['controller']}",
        "listeners": f"{listeners},CONTROLLER://{HOST}:{ports['controller']}",
        "advertised.listeners": listeners,
        "controller.listener.names": "CONTROLLER",
        "inter.broker.listener.name": "PLAINTEXT",
        "log.dirs": (folder / "kafka").as_posix(),
        "auto.create.topics.enable": "false",
        "offsets.topic.replication.factor": 1,
        "offsets.topic.num.partitions": 1,
        "transaction.state.log.replication.factor": 1,
        "transaction.state.log.min.isr": 1,
        "transaction.state.log.num.partitions": 1,
        "broker.session.timeout.ms": 4000,
        "broker.heartbeat.interval.ms": 500,
    }


def flink(folder: Path, ports: Mapping[str, int]) -> dict[str, object]:
    """Without Flink's launch scripts, every size must be given."""
    return {
        "jobmanager.rpc.address": HOST,
        "jobmanager.rpc.port": ports["jobmanager"],
        "jobmanager.bind-host": HOST,
        "rest.address": HOST,
        "rest.bind-address": HOST,
        "rest.port": ports["flink"],
        "io.tmp.dirs": (folder / "tmp").as_posix(),
        "heartbeat.interval": "1s",
        "heartbeat.timeout": "20s",
        # The cluster has the job server's jars. Otherwise each job would load Beam's classes anew.
        "classloader.resolve-order": "parent-first",
        "cluster.evenly-spread-out-slots": "true",
        "jobmanager.memory.process.size": "1g",
        "taskmanager.host": HOST,
        "taskmanager.bind-host": HOST,
        "taskmanager.numberOfTaskSlots": 2,
        "taskmanager.cpu.cores": 1,
        "taskmanager.memory.task.heap.size": "512m",
        "taskmanager.memory.task.off-heap.size": "256m",
        "taskmanager.memory.framework.heap.size": "128m",
        "taskmanager.memory.framework.off-heap.size": "128m",
        "taskmanager.memory.managed.size": "128m",
        "taskmanager.network.sort-shuffle.min-buffers": 32,  # For replay, with so little memory.
        "taskmanager.memory.network.min": "64m",
        "taskmanager.memory.network.max": "64m",
        "taskmanager.memory.jvm-metaspace.size": "256m",
        "taskmanager.memory.jvm-overhead.min": "192m",
        "taskmanager.memory.jvm-overhead.max": "192m",
    }
