# One image for the scheduler, the workers and the jobs, which must run the same versions.
# From the top of the repository: docker build -f deploy/Dockerfile -t dcur .

# A Debian or Ubuntu with `python` 3.11 or later, and a `pip` that may install into it.
ARG BASE=python:3.12-slim

FROM ${BASE} AS wheel
WORKDIR /src
COPY pyproject.toml README.md ./
COPY dcur dcur
RUN pip wheel --no-cache-dir --no-deps --wheel-dir /wheels .

FROM ${BASE} AS dcur
ENV PYTHONUNBUFFERED=1 PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1
# Rasterio's wheels expect libexpat of the system, and python:slim leaves it out.
RUN ldconfig -p | grep -q libexpat.so.1 \
    || (apt-get update && apt-get install -y libexpat1 && rm -r /var/lib/apt/lists/*)
# A new volume takes its owner from /data.
RUN useradd --create-home --uid 1000 dcur && install -d -o dcur -g dcur /data
WORKDIR /data
CMD ["dcur", "--help"]
# The dependencies come before the source, so that an edit of dcur does not install them again.
COPY pyproject.toml /outline/
COPY dcur/_version.py /outline/dcur/
ARG EXTRAS=all
# Bokeh draws Dask's dashboard. Test suites are of no use here, but numpy.testing imports NumPy's.
RUN touch /outline/README.md \
    && pip install --no-compile "/outline[${EXTRAS}]" "bokeh>=3.1" \
    && pip uninstall --yes dcur \
    && cd "$(python -c 'import sysconfig; print(sysconfig.get_path("purelib"))')" \
    && find . -type d -name tests -not -path './numpy/*' -prune -exec rm -r {} + \
    && rm -rf pyarrow/include \
    && (python -m compileall -qq -j 0 . || true)
COPY --from=wheel /wheels /wheels
RUN pip install /wheels/dcur-*.whl
USER 1000:1000

FROM dcur AS notebook
USER root
COPY --chown=dcur:dcur notebooks /home/dcur/notebooks
# JupyterLab shows only its own folder, and only /data outlives the container.
RUN pip install jupyterlab ipywidgets && ln -s /data /home/dcur/notebooks/data
USER 1000:1000
WORKDIR /home/dcur/notebooks
CMD ["jupyter", "lab"]

# The last stage is the default.
FROM dcur
