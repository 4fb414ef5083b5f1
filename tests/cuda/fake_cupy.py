"""A stand-in for CuPy, made of NumPy, that is as strict as the real one about mixing host and device arrays.

It has only the functions named here, and a test checks those names against the real library.
"""

import contextlib
import operator
import sys
import types

import numpy as np
import scipy.sparse

FUNCTIONS = """arange ascontiguousarray bincount concatenate cumsum empty flatnonzero greater isfinite ldexp maximum
minimum ones searchsorted zeros""".split()  # noqa: SIM905
METHODS = "all any argmax argsort astype copy max min ravel reshape sum".split()  # noqa: SIM905
ATTRIBUTES = "T dtype nbytes ndim shape size".split()  # noqa: SIM905
SPARSE_MEMBERS = "data dtype format has_canonical_format indices indptr ndim shape sum_duplicates tocsr".split()  # noqa: SIM905

downloads = []  # the size of each array copied to the host


class Device(contextlib.nullcontext):
    def __init__(self, id=0):
        super().__init__()
        self.id = id


class ndarray:
    __array_ufunc__ = None
    device = Device()

    def __init__(self, array):
        self.host = np.asarray(array)

    def get(self):
        downloads.append(self.host.size)
        return self.host.copy()

    @property
    def data(self):
        return types.SimpleNamespace(ptr=self.host.ctypes.data if self.host.size else 0)

    def __array__(self, *_, **__):
        raise TypeError("Implicit conversion to a NumPy array is not allowed")

    def __getattr__(self, name):
        if name in METHODS:
            return wrapped(getattr(self.host, name))
        if name in ATTRIBUTES:
            return wrap(getattr(self.host, name))
        raise AttributeError(name)

    def __getitem__(self, key):
        return wrap(self.host[unwrap(key, allow_host=True)])

    def __setitem__(self, key, value):
        self.host[unwrap(key, allow_host=True)] = unwrap(value)

    def __len__(self):
        return len(self.host)

    def __bool__(self):
        return bool(self.host)

    def __int__(self):
        return int(self.host)

    def __float__(self):
        return float(self.host)


def wrap(value):
    if scipy.sparse.issparse(value):
        return csr_matrix(value)
    return ndarray(value) if isinstance(value, np.ndarray | np.generic) else value


def unwrap(value, allow_host=False):
    if isinstance(value, list | tuple):
        return type(value)(unwrap(item, allow_host) for item in value)
    if isinstance(value, np.ndarray) and value.ndim and not allow_host:
        raise TypeError("Unsupported type <class 'numpy.ndarray'>")
    return value.host if isinstance(value, ndarray | csr_matrix) else value


def wrapped(function):
    return lambda *values, **options: wrap(function(*unwrap(values), **{k: unwrap(v) for k, v in options.items()}))


class csr_matrix:
    __module__ = "cupyx.scipy.sparse"

    def __init__(self, source, **options):
        self.host = scipy.sparse.csr_matrix(unwrap(source), **options)

    def get(self):
        downloads.append(self.host.nnz)
        return self.host.copy()

    def __getattr__(self, name):
        if name not in SPARSE_MEMBERS:
            raise AttributeError(name)
        member = getattr(self.host, name)
        return wrapped(member) if callable(member) else wrap(member)

    __matmul__ = wrapped(operator.matmul)


for _name in "add sub mul matmul truediv floordiv pow and or lt le gt ge eq ne neg abs invert iadd".split():  # noqa: SIM905
    _function = getattr(operator, f"__{_name}__")
    setattr(ndarray, f"__{_name}__", wrapped(_function))
    setattr(ndarray, f"__r{_name}__", wrapped(lambda right, left, function=_function: function(left, right)))


def asarray(value, dtype=None):
    return ndarray(np.asarray(value.host, dtype) if isinstance(value, ndarray) else np.array(value, dtype))


def empty(shape, dtype=float):
    """Filled with rubbish, so that reading it unset shows."""
    return ndarray(np.full(shape, np.nan if np.dtype(dtype).kind == "f" else -(10**9), dtype))


def install():
    """Take the place of cupy and cupyx in this process."""
    modules = {name: types.ModuleType(name) for name in ("cupy", "cupyx", "cupyx.scipy", "cupyx.scipy.sparse")}
    cupy, cupyx, cupyx.scipy, cupyx.scipy.sparse = modules.values()
    vars(cupy).update(
        {name: wrapped(getattr(np, name)) for name in FUNCTIONS}, ndarray=ndarray, asarray=asarray, empty=empty
    )
    cupy.cuda = types.SimpleNamespace(runtime=types.SimpleNamespace(getDeviceCount=lambda: 1, getDevice=lambda: 0))
    vars(cupyx.scipy.sparse).update(
        csr_matrix=csr_matrix, issparse=lambda value: isinstance(value, csr_matrix), vstack=wrapped(scipy.sparse.vstack)
    )
    sys.modules.update(modules)
    return cupy
