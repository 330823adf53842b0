# The image of deploy/Dockerfile, with an S3 server and SLURM.
ARG BASE
FROM ${BASE}
USER root
ARG QUEUE_WHEELS
ARG S3_WHEELS
COPY *.deb /debs/
RUN DEBIAN_FRONTEND=noninteractive apt-get install -y /debs/*.deb \
    && pip install ${QUEUE_WHEELS} \
    && python -m venv /opt/s3 && /opt/s3/bin/pip install ${S3_WHEELS}
