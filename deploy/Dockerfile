# From the checkout's root: docker build -f deploy/Dockerfile -t qstream .
FROM python:3.11-slim AS build

WORKDIR /source
COPY pyproject.toml constraints.txt README.md ./
COPY qstream qstream
RUN python -m venv --without-pip /opt/qstream \
    && pip --python /opt/qstream/bin/python install --no-cache-dir --no-compile --constraint constraints.txt ".[kafka]"

# No run needs the libraries' tests, headers and sources, Arrow Flight, or Bokeh's compiler and readable scripts.
WORKDIR /opt/qstream/lib/python3.11/site-packages
RUN find . -type d -name tests -prune -exec rm -r {} + \
    && rm -rf pyarrow/include pyarrow/src pyarrow/*flight* bokeh/server/static/lib bokeh/server/static/js/lib \
    && find bokeh/server/static/js -name "*.js" ! -name "*.min.js" -delete

# Only the modules that get imported are compiled to bytecode. This also shows that they are all still there.
RUN /opt/qstream/bin/python -c "import pkgutil, qstream, distributed.cli.dask_scheduler, distributed.cli.dask_worker; \
import distributed.dashboard.scheduler, qiskit_ibm_runtime.fake_provider, confluent_kafka; \
[__import__(m.name) for m in pkgutil.walk_packages(qstream.__path__, 'qstream.') \
if not m.name.endswith('__main__') and 'aer' not in m.name]"

# Short runs compile the kernels and translate the default chip. The kernels suit processors like the builder's.
ENV PATH=/opt/qstream/bin:$PATH QSTREAM_CACHE=/var/cache/qstream
WORKDIR /tmp/warm-up
RUN qstream simulate --events 100 --out events.parquet \
    && for flags in "" "--payload pulses" "--contexts fixed" "--readout vote --effort best --events 1"; do \
        qstream replay events.parquet --no-dashboard $flags || exit; \
    done

FROM python:3.11-slim

RUN useradd --uid 10001 --create-home qstream && install -d -o qstream /data
COPY --from=build /opt/qstream /opt/qstream
# It is writable, so that a container on another kind of processor can add kernels of its own.
COPY --from=build --chown=10001 /var/cache/qstream /var/cache/qstream

ENV PATH=/opt/qstream/bin:$PATH QSTREAM_CACHE=/var/cache/qstream OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1
# Without this, Dask keeps its last 1,000 messages, with their arrays.
ENV DASK_DISTRIBUTED__ADMIN__LOW_LEVEL_LOG_LENGTH=0
USER 10001
WORKDIR /data

# No ENTRYPOINT: the same image runs `dask scheduler` and `dask worker`. As process 1, qstream drains on SIGTERM.
STOPSIGNAL SIGTERM
CMD ["qstream", "--help"]
