# One image for the driver, the scheduler and the workers, whose versions must match.
# From the top of the checkout: docker build -f deploy/docker/Dockerfile -t chopnod .
FROM python:3.13-slim

COPY pyproject.toml README.md LICENSE /src/
COPY chopnod_dask /src/chopnod_dask
RUN pip install --no-cache-dir /src && rm -r /src && install -d -m 1777 /tls

# It runs as whichever user owns the data, so nothing may need a home of its own.
ENV HOME=/tmp NUMBA_CACHE_DIR=/tmp/numba
# Our tasks leave Dask little to spill, so a worker that paused for memory would never go on.
ENV DASK_DISTRIBUTED__WORKER__MEMORY__PAUSE=False
# Else each iteration would fault its pages in anew.
ENV MALLOC_MMAP_THRESHOLD_=33554432 MALLOC_TRIM_THRESHOLD_=1073741824 MALLOC_ARENA_MAX=1
# Without the first module, the end of one TLS connection can break another on this Python.
# The second puts the dashboard behind a token, and switches off the workers' own pages.
ENV DASK_DISTRIBUTED__SCHEDULER__PRELOAD='["chopnod_dask.cluster.tls", "chopnod_dask.cluster.privacy"]' \
    DASK_DISTRIBUTED__NANNY__PRELOAD='["chopnod_dask.cluster.tls"]' \
    DASK_DISTRIBUTED__WORKER__PRELOAD='["chopnod_dask.cluster.tls", "chopnod_dask.cluster.privacy"]'
USER 1000:1000
WORKDIR /data
CMD ["chopnod", "--help"]
