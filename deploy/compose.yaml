# One site on one machine: a feeder, Kafka, Flink and a Python worker.
#   ARCHIVE=$PWD/demo/archive OUT=$PWD/demo/live docker compose -f deploy/compose.yaml up --build
name: sunfield

x-sunfield: &sunfield
  image: sunfield
  pull_policy: never
  restart: unless-stopped
  volumes:
    - "${ARCHIVE:?the folder with site.toml}:/archive:ro"
    - "${OUT:?the folder for the tables}:/out"

x-flink: &flink
  image: flink:1.20-java17
  restart: unless-stopped
  environment:
    FLINK_PROPERTIES: |
      jobmanager.rpc.address: jobmanager
      taskmanager.numberOfTaskSlots: 2
      taskmanager.memory.process.size: 2g
      taskmanager.memory.task.off-heap.size: 256m

services:
  kafka:
    image: apache/kafka:4.1.0
    restart: unless-stopped
    environment:
      KAFKA_NODE_ID: 1
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: PLAINTEXT://:9092,CONTROLLER://:9093
      KAFKA_ADVERTISED_LISTENERS: PLAINTEXT://kafka:9092
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:9093
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: 1
      KAFKA_LOG_DIRS: /var/lib/kafka/data
    volumes: ["kafka:/var/lib/kafka/data"]

  jobmanager:
    <<: *flink
    command: jobmanager
    ports: ["127.0.0.1:8081:8081"]

  # A worker and its TaskManager call each other on localhost. This holds the network that they
  # share, so that either can restart without stranding the other.
  taskmanager-network: &network
    image: busybox:1.37
    command: [sleep, infinity]
    init: true
    restart: unless-stopped

  taskmanager:
    <<: *flink
    command: taskmanager
    network_mode: service:taskmanager-network
    depends_on: [jobmanager]

  worker:
    <<: *sunfield
    build: { context: .., dockerfile: deploy/Dockerfile }
    command: [--worker_pool]
    network_mode: service:taskmanager-network

  jobserver-network: *network

  jobserver:
    image: apache/beam_flink1.20_job_server:2.78.0
    restart: unless-stopped
    command: ["--flink-master=jobmanager:8081"]
    network_mode: service:jobserver-network
    depends_on: [jobmanager]

  feed:
    <<: *sunfield
    entrypoint: [sunfield]
    command: [feed, /archive/site.toml, "--brokers=kafka:9092", --follow]
    depends_on: [kafka, worker]

  # The job server gives out its artifact service as localhost.
  stream:
    <<: *sunfield
    entrypoint: [sunfield]
    command:
      - stream
      - /archive/site.toml
      - --brokers=kafka:9092
      - --out=/out
      - --
      - --runner=PortableRunner
      - --job_endpoint=localhost:8099
      - --environment_type=EXTERNAL
      - --environment_config=localhost:50000
    network_mode: service:jobserver-network
    stop_grace_period: 90s
    depends_on: [kafka, worker]

  health:
    <<: *sunfield
    entrypoint: [sunfield]
    command: [health, /out, "--serve=0.0.0.0:9464"]
    ports: ["127.0.0.1:9464:9464"]
    depends_on: [worker]

volumes:
  kafka:
