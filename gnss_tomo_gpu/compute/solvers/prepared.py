"""A matrix that is checked and laid out once, to be solved many times."""

from numpy.typing import ArrayLike

from gnss_tomo_gpu.compute.arrays import Array, float_type, on_callers_device
from gnss_tomo_gpu.compute.runtime.backend import Backend
from gnss_tomo_gpu.compute.runtime.dispatch import dispatch
from gnss_tomo_gpu.compute.runtime.work import Work
from gnss_tomo_gpu.compute.solvers.checked_system import CheckedMatrix, checked_matrix
from gnss_tomo_gpu.compute.sparse import Csr, Matrix
from gnss_tomo_gpu.errors import InputError


class PreparedMatrix:
    """What `prepare_matrix` returns. It stands for A in `art`, `mart` and their batches, from any number of threads."""

    def __init__(self, checked: CheckedMatrix, backend: str) -> None:
        self.checked = checked
        self.shape = checked.shape
        """Of A."""
        self.backend = backend
        """"cpu" or "cuda": where it is held, and where ``auto`` solves it."""

    def __repr__(self) -> str:
        return f"<PreparedMatrix of shape {self.shape}, on {self.backend}>"

    @property
    def held_values(self) -> Array:
        """The entries, where they are held."""
        return self.checked.rows.matrix.values


@on_callers_device
def prepare_matrix(
    A: Matrix, *, column_scale: ArrayLike | None = None, noise: ArrayLike | None = None, backend: str = "auto"
) -> PreparedMatrix:
    """Do once what `art` and `mart` would do to A in every call: check it, and pack it or copy it to the GPU.

    Parameters
    ----------
    A : (m, n) sparse matrix or array
        It is copied, so later changes to it have no effect.
    column_scale, noise : optional
        As in `art`. They become part of the matrix. Every other option stays free, the order too.
    backend : "auto", "cpu" or "cuda"
        ``auto`` leaves A where it is.

    Examples
    --------
    >>> prepared = prepare_matrix(A)
    >>> solutions = [art(prepared, b, sweeps=2).x for b in right_sides]
    """
    if isinstance(A, PreparedMatrix):
        raise InputError("A is prepared already")
    checked = checked_matrix(A, column_scale, noise)
    (values, columns, row_starts, shape), scale, _ = checked.rows
    own = Csr(values.astype(float_type(values)), columns.copy(), row_starts.copy(), shape)

    def prepare(run: Backend) -> PreparedMatrix:
        rows = run.prepare(own, None if scale is None else scale.copy())
        return PreparedMatrix(checked._replace(rows=rows), run.name)

    return dispatch(backend, [A], Work(0.0), prepare)
