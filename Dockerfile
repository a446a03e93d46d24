# docker build -t femmemory .
# docker run --rm --user "$(id -u):$(id -g)" -v "$PWD:/work" femmemory mpirun -n 2 femmemory run case.toml
# A BASE that has DOLFINx 0.11 keeps it; any other gets the wheel.
ARG BASE=debian:trixie
FROM ${BASE}
# Where pip needs a CA bundle, mount it during the build and name it here.
ARG PIP_CERT

COPY scripts/system-packages.sh /opt/femmemory/scripts/
RUN /opt/femmemory/scripts/system-packages.sh && rm -rf /var/lib/apt/lists/*

COPY . /opt/femmemory
RUN FEMMEMORY_EXTRAS= PIP_NO_CACHE_DIR=1 /opt/femmemory/scripts/setup.sh \
    && chmod -R a+rX /opt/femmemory \
    && useradd --create-home --non-unique --uid 1000 femmemory \
    && install --directory --owner femmemory /work

# Caches go where any --user can write.
ENV PATH=/opt/femmemory/.venv/bin:${PATH} XDG_CACHE_HOME=/tmp/cache MPLCONFIGDIR=/tmp/cache/matplotlib
USER femmemory
WORKDIR /work
ENTRYPOINT []
CMD ["femmemory", "--help"]
