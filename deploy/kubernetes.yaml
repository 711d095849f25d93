# A Flink cluster and one stream for all sites. Kafka and the bucket are your own.
# Put the site files, with their masks, lenses and terrain, on the volume sunfield-sites.
#   kubectl create secret generic sunfield --from-env-file=FILE
# FILE sets BROKERS and OUT, and any SUNFIELD_KAFKA_ and AWS_ variables.
# Replace the image `sunfield` with the name under which you pushed deploy/Dockerfile.
apiVersion: v1
kind: PersistentVolumeClaim
metadata: { name: sunfield-sites }
spec:
  accessModes: [ReadWriteOnce]
  resources: { requests: { storage: 1Gi } }
---
apiVersion: v1
kind: ConfigMap
metadata: { name: sunfield-flink }
data:
  FLINK_PROPERTIES: |
    jobmanager.rpc.address: sunfield-jobmanager
    blob.server.port: 6124
    taskmanager.numberOfTaskSlots: 2
    taskmanager.memory.process.size: 2g
    taskmanager.memory.task.off-heap.size: 256m
---
apiVersion: v1
kind: Service
metadata: { name: sunfield-jobmanager }
spec:
  selector: { app: sunfield-jobmanager }
  ports:
    - { name: rpc, port: 6123 }
    - { name: blobs, port: 6124 }
    - { name: rest, port: 8081 }
---
apiVersion: apps/v1
kind: Deployment
metadata: { name: sunfield-jobmanager }
spec:
  replicas: 1
  strategy: { type: Recreate }
  selector: { matchLabels: { app: sunfield-jobmanager } }
  template:
    metadata: { labels: { app: sunfield-jobmanager } }
    spec:
      containers:
        - name: jobmanager
          image: flink:1.20-java17
          args: [jobmanager]
          envFrom: [{ configMapRef: { name: sunfield-flink } }]
          resources: { requests: { cpu: 250m, memory: 1700Mi } }
---
apiVersion: apps/v1
kind: Deployment
metadata: { name: sunfield-taskmanager }
spec:
  replicas: 2
  selector: { matchLabels: { app: sunfield-taskmanager } }
  template:
    metadata: { labels: { app: sunfield-taskmanager } }
    spec:
      containers:
        - name: taskmanager
          image: flink:1.20-java17
          args: [taskmanager]
          envFrom: [{ configMapRef: { name: sunfield-flink } }]
          resources: { requests: { cpu: 500m, memory: 2Gi } }
        - name: worker
          image: sunfield
          args: [--worker_pool]
          envFrom: [{ secretRef: { name: sunfield } }]
          resources: { requests: { cpu: "1", memory: 1500Mi } }
---
# If the job fails for good, the command exits, and its restart goes on from the last flush.
apiVersion: apps/v1
kind: Deployment
metadata: { name: sunfield-stream }
spec:
  replicas: 1
  strategy: { type: Recreate }
  selector: { matchLabels: { app: sunfield-stream } }
  template:
    metadata: { labels: { app: sunfield-stream } }
    spec:
      terminationGracePeriodSeconds: 90
      containers:
        - name: jobserver
          image: apache/beam_flink1.20_job_server:2.78.0
          args: ["--flink-master=sunfield-jobmanager:8081"]
          resources: { requests: { cpu: 100m, memory: 1Gi } }
        - name: stream
          image: sunfield
          command: [sunfield]
          args:
            - stream
            - /sites/site.toml # Name each site file here.
            - --brokers=$(BROKERS)
            - --out=$(OUT)
            - --
            - --runner=PortableRunner
            - --job_endpoint=localhost:8099
            - --environment_type=EXTERNAL
            - --environment_config=localhost:50000
            - --parallelism=2 # The other slots are for a new job to start in.
          envFrom: [{ secretRef: { name: sunfield } }]
          volumeMounts: [{ name: sites, mountPath: /sites, readOnly: true }]
          resources: { requests: { cpu: 100m, memory: 1Gi } }
      volumes: [{ name: sites, persistentVolumeClaim: { claimName: sunfield-sites } }]
---
# Let Prometheus scrape this as the job "sunfield", with the rules of alerts.yaml.
apiVersion: apps/v1
kind: Deployment
metadata: { name: sunfield-health }
spec:
  replicas: 1
  selector: { matchLabels: { app: sunfield-health } }
  template:
    metadata: { labels: { app: sunfield-health } }
    spec:
      containers:
        - name: health
          image: sunfield
          command: [sunfield]
          args: [health, $(OUT), "--serve=0.0.0.0:9464"]
          ports: [{ name: metrics, containerPort: 9464 }]
          envFrom: [{ secretRef: { name: sunfield } }]
          resources: { requests: { cpu: 50m, memory: 300Mi } }
