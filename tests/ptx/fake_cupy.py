"""A stand-in for CuPy's arrays, made of NumPy, that is as strict as the real ones about mixing host and device.

It has only the functions named here, and a test checks those names against the real library. It counts what would be
launches and blocking reads, and can run out of memory.
"""

import contextlib
import math
import operator
import sys
import types
import weakref
from dataclasses import dataclass, field

import numpy as np
import scipy.linalg
import scipy.sparse

FUNCTIONS = """arange ascontiguousarray clip concatenate cos cumsum exp eye flatnonzero fmax full greater hypot isfinite
ldexp log maximum minimum ones radians searchsorted sin sort sqrt stack tan where zeros""".split()  # noqa: SIM905
LINEAR_ALGEBRA = ["cholesky", "eigh", "inv", "solve"]
METHODS = "all any argmax argsort astype copy max min sum take".split()  # noqa: SIM905
VIEWS = "diagonal ravel reshape swapaxes transpose".split()  # noqa: SIM905
ATTRIBUTES = "T dtype nbytes ndim shape size".split()  # noqa: SIM905
SPARSE_MEMBERS = "T data dtype format has_canonical_format indices indptr ndim shape sum_duplicates tocsr".split()  # noqa: SIM905
OPERATORS = """add sub mul matmul truediv floordiv mod pow and or xor rshift lt le gt ge eq ne neg abs invert
iadd isub imul ior""".split()  # noqa: SIM905


@dataclass
class Ledger:
    """What the device has been asked to do."""

    operations: int = 0  # of arrays, each of which CuPy would launch
    launches: list = field(default_factory=list)  # the names of the package's own kernels
    reads: list = field(default_factory=list)  # the size of each copy to the host, which waits for the device
    uploads: list = field(default_factory=list)

    def clear(self):
        self.__init__()


ledger = Ledger()
limits = types.SimpleNamespace(array_bytes=math.inf)
exposed = weakref.WeakValueDictionary()
"""The live arrays whose address has been taken. A kernel may touch no others."""


class OutOfMemoryError(MemoryError):
    __module__ = "cupy.cuda.memory"


class CUDARuntimeError(RuntimeError):
    __module__ = "cupy_backends.cuda.api.runtime"


class Device(contextlib.nullcontext):
    def __init__(self, id=0):
        super().__init__()
        self.id = id


class ndarray:
    __array_ufunc__ = None
    device = Device()

    def __init__(self, array):
        self.host = np.asarray(array)
        if self.host.nbytes > limits.array_bytes:
            raise OutOfMemoryError(f"Out of memory allocating {self.host.nbytes:,} bytes")

    def get(self, out=None):
        ledger.reads.append(self.host.size)
        if out is None:
            return self.host.copy()
        assert (out.dtype, out.shape, out.flags.c_contiguous) == (self.host.dtype, self.host.shape, True)
        out[...] = self.host
        return out

    @property
    def data(self):
        exposed[id(self)] = self
        return types.SimpleNamespace(ptr=self.host.ctypes.data if self.host.size else 0)

    @property
    def __cuda_array_interface__(self):
        return self.host.__array_interface__ | {"data": (self.data.ptr, False), "stream": 1, "version": 3}

    def __array__(self, *_, **__):
        raise TypeError("Implicit conversion to a NumPy array is not allowed")

    def __getattr__(self, name):
        if name in METHODS + VIEWS:
            return wrapped(getattr(self.host, name))
        if name in ATTRIBUTES:
            return wrap(getattr(self.host, name))
        raise AttributeError(name)

    def __getitem__(self, key):
        found = computed(self.host.__getitem__, unwrap(key, allow_host=True))
        ledger.operations += isinstance(found, np.ndarray) and not np.may_share_memory(found, self.host)
        if isinstance(key, ndarray) and key.dtype == bool:
            ledger.reads.append(1)  # the size of the result
        return wrap(found)

    def __setitem__(self, key, value):
        ledger.operations += 1
        computed(self.host.__setitem__, unwrap(key, allow_host=True), unwrap(value))

    def __len__(self):
        return len(self.host)

    def __iter__(self):
        return map(ndarray, self.host)

    def __bool__(self):
        return bool(self.get())

    def __int__(self):
        return int(self.get())

    def __float__(self):
        return float(self.get())


def wrap(value):
    if scipy.sparse.issparse(value):
        return csr_matrix(value)
    if isinstance(value, tuple):
        return getattr(value, "_make", tuple)(map(wrap, value))
    return ndarray(value) if isinstance(value, np.ndarray | np.generic) else value


def unwrap(value, allow_host=False):
    if isinstance(value, list | tuple):
        return getattr(value, "_make", type(value))(unwrap(item, allow_host) for item in value)
    if isinstance(value, np.ndarray) and value.ndim and not allow_host:
        raise TypeError("Unsupported type <class 'numpy.ndarray'>")
    return value.host if isinstance(value, ndarray | csr_matrix) else value


def computed(function, *values, **options):
    """What a device would do. A profile tells it by this name from what the stand-in adds."""
    return function(*values, **options)


def wrapped(function):
    def operation(*values, **options):
        ledger.operations += 1
        if function is np.flatnonzero:
            ledger.reads.append(1)  # the size of the result
        return wrap(computed(function, *unwrap(values), **{name: unwrap(value) for name, value in options.items()}))

    return operation


class csr_matrix:
    __module__ = "cupyx.scipy.sparse"

    def __init__(self, source, **options):
        if isinstance(source, tuple):
            ledger.reads.append(2)  # cupyx checks the ends of indptr
        elif scipy.sparse.issparse(source) and not options:
            self.host = source.copy()
            return
        self.host = scipy.sparse.csr_matrix(unwrap(source), **options)

    def get(self):
        ledger.reads.append(self.host.nnz)
        return self.host.copy()

    def __getattr__(self, name):
        if name not in SPARSE_MEMBERS:
            raise AttributeError(name)
        member = getattr(self.host, name)
        return wrapped(member) if callable(member) else wrap(member)

    __matmul__ = wrapped(operator.matmul)


for _name in OPERATORS:
    _function = getattr(operator, f"__{_name}__")
    setattr(ndarray, f"__{_name}__", wrapped(_function))
    setattr(ndarray, f"__r{_name}__", wrapped(lambda right, left, function=_function: function(left, right)))


def asarray(value, dtype=None):
    if isinstance(value, ndarray):
        return ndarray(np.asarray(value.host, dtype))
    ledger.uploads.append(np.size(value))
    return ndarray(np.array(value, dtype))


def empty(shape, dtype=float):
    """Filled with rubbish, so that reading it unset shows."""
    return ndarray(np.full(shape, np.nan if np.dtype(dtype).kind == "f" else -(10**9), dtype))


def cholesky(matrices):
    """Like cuSOLVER's, it does not raise: a factor stops at the first pivot that fails."""
    return np.array([np.tril(scipy.linalg.lapack.dpotrf(matrix, lower=True, clean=False)[0]) for matrix in matrices])


def solve_triangular(factors, right_sides, lower):
    pairs = zip(factors, right_sides, strict=True)
    return np.array([scipy.linalg.solve_triangular(*pair, lower=lower) for pair in pairs])


def install():
    """Take the place of cupy and cupyx in this process. The caller adds the parts that face the driver."""
    names = "cupy", "cupy.linalg", "cupyx", "cupyx.scipy", "cupyx.scipy.sparse", "cupyx.scipy.linalg"
    modules = {name: types.ModuleType(name) for name in names}
    cupy, cupy.linalg, cupyx, cupyx.scipy, cupyx.scipy.sparse, cupyx.scipy.linalg = modules.values()
    vars(cupy.linalg).update({name: wrapped(getattr(np.linalg, name)) for name in LINEAR_ALGEBRA})
    cupy.linalg.cholesky = wrapped(cholesky)
    cupyx.scipy.linalg.solve_triangular = wrapped(solve_triangular)
    vars(cupy).update({name: wrapped(getattr(np, name)) for name in FUNCTIONS})
    vars(cupy).update(ndarray=ndarray, asarray=asarray, empty=empty)
    vars(cupyx.scipy.sparse).update(csr_matrix=csr_matrix, issparse=lambda value: isinstance(value, csr_matrix))
    sys.modules.update(modules)
    return cupy
