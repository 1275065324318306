"""Whether the installed Firedrake is one that the package can run on."""

import importlib
import operator
from importlib import metadata

from .errors import MPSError, warn

#: The release series that the tests run on.
TESTED = "2026.10"
#: What we use that other releases may lack, by module.
_NEEDED = {
    "finat.discontinuous": ("DiscontinuousElement",),
    "finat.element_factory": ("as_fiat_cell", "convert.register"),
    "finat.fiat_elements": ("ScalarFiatElement",),
    "finat.point_set": ("PointSet",),
    "finat.quadrature": ("QuadratureRule", "TensorProductQuadratureRule"),
    "firedrake": ("get_interpolator", "VTKFile", "CheckpointFile"),
    "firedrake.assemble": ("get_assembler",),
    "firedrake.functionspaceimpl": ("WithGeometry", "FunctionSpace"),
    "firedrake.interpolation": ("Interpolator._get_callable",),
    "firedrake.slope_limiter.limiter": ("Limiter",),
    "gem.interpreter": ("evaluate",),
    "petsctools": ("OptionsManager",),
    "pyop2.compilation": ("load",),
    "pyop2.configuration": ("configuration",),
    "pyop2.global_kernel": ("compile_global_kernel",),
    "pyop2.op2": ("DatView", "OpaqueType", "ParLoop", "PassthroughArg"),
    "tsfc.kernel_interface.common": ("lower_integral_type",),
}


class UnsupportedFiredrake(MPSError, ImportError):
    """The installed Firedrake lacks something that the package needs."""


def check_firedrake() -> None:
    """Refuse a Firedrake that lacks what we use, and warn of any other untested release."""
    # If Firedrake itself cannot be imported, its own error says why.
    importlib.import_module("firedrake")
    try:
        version = metadata.version("firedrake")
    except metadata.PackageNotFoundError:
        version = "of unknown version"
    remedy = (
        f"Use Firedrake {TESTED}: in a checkout of this project, docker/Dockerfile starts from its "
        "official image, and scripts/install-firedrake builds it."
    )
    for module, names in _NEEDED.items():
        for name in names:
            try:
                operator.attrgetter(name)(importlib.import_module(module))
            except (ImportError, AttributeError) as error:
                raise UnsupportedFiredrake(
                    f"firedrake_mpsdg cannot run on Firedrake {version}, which has no "
                    f"{module}.{name}. {remedy}"
                ) from error
    if not version.startswith(f"{TESTED}."):
        warn(f"firedrake_mpsdg has not been tested with Firedrake {version}. {remedy}")


check_firedrake()
