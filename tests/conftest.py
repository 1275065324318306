import pytest


@pytest.fixture(scope="session", autouse=True)
def keep_petsc_communicator():
    """Keep one PETSc object for good, so that the ranks cannot hang as they exit.

    A rank frees PETSc's communicator with its last object, and then skips a collective call in
    `PetscFinalize`. Whether it gets that far depends on the timing of Python's garbage collector.
    """
    from firedrake.petsc import PETSc

    PETSc.Vec().create(PETSc.COMM_WORLD).incRef()
