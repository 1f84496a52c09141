# From the top of the checkout: docker build -f docker/Dockerfile -t apost .
FROM debian:13.1-slim
COPY --from=mambaorg/micromamba:2 /bin/micromamba /usr/local/bin/micromamba

# The compiler that DOLFINx needs at run time comes with it. The tests install from a git URL.
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends ca-certificates git \
    && rm -rf /var/lib/apt/lists/*

WORKDIR /apost
COPY environment.yml pyproject.toml README.md LICENSE ./
COPY .ci .ci
COPY apost apost
# Without the override, packages would be chosen for the processor that builds the image.
RUN CONDA_OVERRIDE_ARCHSPEC=$(uname -m) PIP_NO_CACHE_DIR=1 .ci/setup \
    && micromamba clean --all --force-pkgs-dirs --yes \
    && rm -rf /var/lib/apt/lists/*

COPY CITATION.cff mkdocs.yml ./
COPY benchmarks benchmarks
COPY demos demos
COPY docker docker
COPY docs docs
COPY tests tests

# The caches of compiled forms and of matplotlib go under HOME, which any --user can write to.
ENV PATH=/apost/.venv/bin:$PATH HOME=/tmp OMP_NUM_THREADS=1 LANG=C.UTF-8
CMD ["demos/run"]
