# From the top of the checkout: docker build -f docker/Dockerfile -t apost .
FROM --platform=linux/amd64 debian:13.1-slim

# DOLFINx compiles forms at run time, so the compiler stays in the image.
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
        ca-certificates gcc git libc6-dev python3-dev python3-venv \
    && rm -rf /var/lib/apt/lists/*

WORKDIR /apost
COPY pyproject.toml README.md LICENSE ./
COPY .ci .ci
COPY apost apost
RUN PIP_NO_CACHE_DIR=1 .ci/setup && rm -rf /var/lib/apt/lists/*

COPY benchmarks benchmarks
COPY demos demos
COPY docs docs
COPY tests tests

# The caches of compiled forms and of matplotlib go under HOME, which any --user can write to.
ENV PATH=/apost/.venv/bin:$PATH HOME=/tmp OMP_NUM_THREADS=1 LANG=C.UTF-8
CMD ["demos/run"]
