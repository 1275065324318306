# firedrake_mpsdg on Firedrake's official image. From the top of the checkout:
#
#   docker build -t firedrake-mpsdg -f docker/Dockerfile .
#   docker run --rm -v "$PWD":/case firedrake-mpsdg mpiexec -n 2 python3 my_script.py
FROM firedrakeproject/firedrake-vanilla-default:2026.10.0

# Gmsh makes the meshes. Its version is the one that the base image's Ubuntu has.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install -y --no-install-recommends gmsh python3-gmsh \
    && rm -rf /var/lib/apt/lists/*

COPY LICENSE README.md pyproject.toml setup.cfg /opt/firedrake-mpsdg/
COPY firedrake_mpsdg /opt/firedrake-mpsdg/firedrake_mpsdg
RUN python3 -m pip install --no-cache-dir "/opt/firedrake-mpsdg[output]" \
    && install -d -m 1777 /cache

# Compiled kernels go to /cache, which any user may write to and a volume can keep.
ENV PYOP2_CACHE_DIR=/cache/pyop2 \
    FIREDRAKE_TSFC_KERNEL_CACHE_DIR=/cache/tsfc \
    XDG_CACHE_HOME=/cache \
    MPLCONFIGDIR=/cache/matplotlib \
    OMP_NUM_THREADS=1 \
    OMPI_ALLOW_RUN_AS_ROOT=1 \
    OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1 \
    PYTHONUNBUFFERED=1

WORKDIR /case
CMD ["bash"]
