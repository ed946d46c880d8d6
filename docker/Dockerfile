# From the project's folder: docker build -f docker/Dockerfile -t stockloan-fem .
# The base is any x86-64 Debian or Ubuntu whose python3 is 3.12 or newer.
ARG BASE=debian:trixie-slim
FROM ${BASE}

# The compiler stays in the image, because FFCx compiles the forms of each new element at run time.
COPY scripts/gmsh-packages.txt /tmp/
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive xargs -a /tmp/gmsh-packages.txt apt-get install -y --no-install-recommends \
        ca-certificates gcc libc6-dev python3-dev python3-venv \
    && rm -rf /var/lib/apt/lists/* /tmp/gmsh-packages.txt

ENV PATH=/opt/stockloan-fem/venv/bin:$PATH \
    STOCKLOAN_FEM_CACHE=/opt/stockloan-fem/cache \
    LANG=C.UTF-8

COPY pyproject.toml constraints.txt README.md /tmp/source/
COPY stockloan_fem /tmp/source/stockloan_fem
RUN python3 -m venv /opt/stockloan-fem/venv \
    && pip install --no-cache-dir -c /tmp/source/constraints.txt "/tmp/source[wheels,gmsh]" \
    && rm -rf /tmp/source

# Pricing the examples fills the compiler's cache. Users can only read it, and add to a cache of their own.
RUN cd /tmp \
    && for name in stock-loan american-put heston; do stockloan-fem example $name >$name.toml; done \
    && UCX_TLS=self,sm stockloan-fem price ./*.toml \
    && rm ./*.toml \
    && chmod -R a+rX $STOCKLOAN_FEM_CACHE

COPY demos /opt/stockloan-fem/demos
COPY meshes /opt/stockloan-fem/meshes

RUN useradd --create-home pricer && install -d -o pricer -g pricer /data
USER pricer
WORKDIR /data
CMD ["stockloan-fem", "--help"]
