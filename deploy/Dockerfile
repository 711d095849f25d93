# The worker image for Flink and Dataflow. It runs `sunfield` too, with --entrypoint sunfield.
#   docker build -f deploy/Dockerfile -t sunfield .
# A job must be started with the same Python, Beam and sunfield. Set the first two with --build-arg.
ARG BEAM=2.78.0
ARG PYTHON=3.11
FROM apache/beam_python${PYTHON}_sdk:${BEAM}
ARG BEAM

COPY . /tmp/sunfield
# The lock's versions replace those of Beam's image, whose threadpoolctl can deadlock.
RUN grep -v '^apache-beam==' /tmp/sunfield/requirements.lock > /tmp/locked \
    && pip install --no-cache-dir --constraint /tmp/locked "apache-beam[gcp]==${BEAM}" /tmp/sunfield \
    && rm -r /tmp/sunfield /tmp/locked

# Without a virtual environment of its own, a worker starts at once.
ENV RUN_PYTHON_SDK_IN_DEFAULT_ENVIRONMENT=1
# What sunfield's own processes set for themselves: see pipelines/processes/process.py.
ENV MALLOC_MMAP_THRESHOLD_=33554432 MALLOC_TRIM_THRESHOLD_=134217728
ENV GLIBC_TUNABLES=glibc.malloc.hugetlb=1
