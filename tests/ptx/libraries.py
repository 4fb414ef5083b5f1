"""cuBLAS, cuSOLVER, cuSPARSE, CUB and Thrust, by their documented interfaces, on NumPy and SciPy.

Each function has the parameters of the call that it stands for, up to the last that it needs. Matrices are by column.
"""

import ctypes
import inspect
import itertools
from dataclasses import dataclass
from functools import partial, wraps

import numpy as np
import scipy.linalg
import scipy.sparse

from tests.ptx.calls import Address, Long, give
from tests.ptx.ledger import ledger, tape
from tests.ptx.memory import array_at

REALS = {0: np.float32, 1: np.float64}  # by cudaDataType
INDICES = {2: np.int32, 3: np.int64}  # by cusparseIndexType_t
LOWER, BY_COLUMN, WORKSPACE_BYTES = 0, 1, 8

MOCKS = {}
"""By the name of the C function."""
_objects, _handles = {}, itertools.count(4096, 8)


def mocks(*names, is_work=True):
    """A name with {} is that for float32 and for float64, and its function gets the ``dtype``."""

    def register(function):
        for name, (letter, dtype) in itertools.product(names, {"S": np.float32, "D": np.float64}.items()):
            typed = partial(function, dtype=dtype) if "{}" in name else function
            MOCKS[name.format(letter)] = counted(name.format(letter), typed) if is_work else typed
        return function

    return register


def counted(name, function):
    @wraps(function)
    def call(*arguments):
        if not tape.is_playing:
            ledger.library_calls.append(name)
            with np.errstate(all="ignore"):
                function(*arguments)

    return call


def matrix(address, dtype, rows, columns, lead, is_transposed=False):
    """Of so many rows and columns once it is transposed, if it is to be."""
    assert lead >= max(1, columns if is_transposed else rows), "the leading dimension is too short"
    return array_at(address, dtype, rows, columns, strides=(lead, 1) if is_transposed else (1, lead))


def matrices(addresses, count, *layout):
    return [matrix(address, *layout) for address in array_at(addresses, np.int64, count).tolist()]


def integers(address, *shape):
    return array_at(address, np.int32, *shape)


def host_scalar(address, dtype):
    return np.ctypeslib.as_ctypes_type(dtype).from_address(address).value


def accumulate(target, product, alpha, beta):
    """With a beta of zero the target is not read, so it may be unset."""
    alpha, beta = (host_scalar(address, target.dtype) for address in (alpha, beta))
    target[...] = alpha * product + (beta * target if beta else 0)


# ---- Handles and sizes ----


@mocks("cublasCreate_v2", "cusolverDnCreate", "cusolverDnCreateParams", "cusolverDnCreateSyevjInfo", is_work=False)
@mocks("cusparseCreate", "cusparseCreateMatDescr", is_work=False)
def create(handle: Address, *, value=None):
    give(handle, number := next(_handles))
    _objects[number] = value


@mocks("cublasGetMathMode", is_work=False)
def default_mode(_: Address, mode: Address):
    give(mode, 0, ctypes.c_int)


def _answer(name, *answers):
    """The call gives a size of workspace through the parameters at some places, each with its type."""

    def give_sizes(*arguments):
        for place, c_type in answers:
            give(arguments[place], WORKSPACE_BYTES, c_type)

    give_sizes.__signature__ = _addresses(1 + max(place for place, _ in answers))
    MOCKS[name] = give_sizes


def _addresses(count):
    kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
    return inspect.Signature([inspect.Parameter(f"_{place}", kind, annotation=Address) for place in range(count)])


for _letter in "SD":
    _answer(f"cusolverDn{_letter}syevjBatched_bufferSize", (7, ctypes.c_int))
for _name in ("cusolverDnXsyevd_bufferSize", "cusolverDnXsyevBatched_bufferSize"):
    _answer(_name, (11, Long), (12, Long))
for _name, _place in {"SpMM": 10, "SpMV": 9, "Csr2cscEx2": 14, "DenseToSparse": 4}.items():
    _answer(f"cusparse{_name}_bufferSize", (_place, Long))
_answer("cusparseXcoosort_bufferSizeExt", (6, Long))

# ---- cuBLAS ----
# fmt: off


@mocks("cublasGemmStridedBatchedEx")
def strided_products(_: Address, turn_a, turn_b, m, n, k, alpha: Address,
                     a: Address, a_type, lead_a, step_a: Long, b: Address, b_type, lead_b, step_b: Long,
                     beta: Address, c: Address, c_type, lead_c, step_c: Long, count):
    def stack(address, kind, rows, columns, lead, step, is_transposed=False):
        strides = matrix(address, REALS[kind], rows, columns, lead, is_transposed).strides
        steps = step, *(stride // np.dtype(REALS[kind]).itemsize for stride in strides)
        return array_at(address, REALS[kind], count, rows, columns, strides=steps)

    product = stack(a, a_type, m, k, lead_a, step_a, turn_a) @ stack(b, b_type, k, n, lead_b, step_b, turn_b)
    accumulate(stack(c, c_type, m, n, lead_c, step_c), product, alpha, beta)


@mocks("cublasGemmEx")
def product(handle: Address, turn_a, turn_b, m, n, k, alpha: Address,
            a: Address, a_type, lead_a, b: Address, b_type, lead_b, beta: Address, c: Address, c_type, lead_c):
    strided_products(handle, turn_a, turn_b, m, n, k, alpha,
                     a, a_type, lead_a, 0, b, b_type, lead_b, 0, beta, c, c_type, lead_c, 0, 1)


@mocks("cublas{}gemmBatched")
def products(_: Address, turn_a, turn_b, m, n, k, alpha: Address,
             a: Address, lead_a, b: Address, lead_b, beta: Address, c: Address, lead_c, count, *, dtype):
    lefts, rights = matrices(a, count, dtype, m, k, lead_a, turn_a), matrices(b, count, dtype, k, n, lead_b, turn_b)
    for left, right, target in zip(lefts, rights, matrices(c, count, dtype, m, n, lead_c), strict=True):
        accumulate(target, left @ right, alpha, beta)


@mocks("cublas{}geam")
def weighted_sum(_: Address, turn_a, turn_b, m, n, alpha: Address, a: Address, lead_a,
                 beta: Address, b: Address, lead_b, c: Address, lead_c, *, dtype):
    terms = (host_scalar(alpha, dtype), a, lead_a, turn_a), (host_scalar(beta, dtype), b, lead_b, turn_b)
    total = sum(factor * matrix(address, dtype, m, n, *layout) for factor, address, *layout in terms if factor)
    matrix(c, dtype, m, n, lead_c)[...] = total


# ---- cuSOLVER ----


@mocks("cusolverDn{}syevjBatched")
def eigenvectors(_: Address, _job, fill, n, a: Address, lead, values: Address,
                 _work: Address, _size, info: Address, _options: Address, count, *, dtype):
    given = array_at(a, dtype, count, n, n, strides=(n * lead, 1, lead))
    array_at(values, dtype, count, n)[...], given[...] = np.linalg.eigh(given, "L" if fill == LOWER else "U")
    integers(info, count)[:] = 0


@mocks("cusolverDnXsyevBatched")
def eigenvectors_of_any_type(handle: Address, _options: Address, job, fill, n: Long, kind, a: Address, lead: Long,
                             _values_kind, values: Address, _sum_kind, _work: Address, _size: Long,
                             _host_work: Address, _host_size: Long, info: Address, count: Long):
    eigenvectors(handle, job, fill, n, a, lead, values, 0, 0, info, 0, count, dtype=REALS[kind])


# ---- cuSPARSE ----


@dataclass
class _Csr:
    shape: tuple
    values: np.ndarray
    columns: np.ndarray
    starts: np.ndarray

    def checked(self):
        found = scipy.sparse.csr_matrix((self.values, self.columns, self.starts), self.shape)
        found.check_format(full_check=True)
        return found


def _describe(handle, make):
    create(handle, value=None if tape.is_playing else make())


@mocks("cusparseCreateCsr", is_work=False)
def describe_csr(handle: Address, m: Long, n: Long, entries: Long, starts: Address, columns: Address, values: Address,
                 start_kind, column_kind, _base, kind):
    assert start_kind == column_kind, "the two kinds of index differ"
    assert entries <= m * n, "there are more entries than places"
    index = INDICES[start_kind]
    parts = (values, REALS[kind], entries), (columns, index, entries), (starts, index, m + 1)
    _describe(handle, lambda: _Csr((m, n), *(array_at(*part) for part in parts)))


@mocks("cusparseCreateDnMat", is_work=False)
def describe_matrix(handle: Address, m: Long, n: Long, lead: Long, values: Address, kind, order):
    _describe(handle, lambda: matrix(values, REALS[kind], m, n, lead, is_transposed=order != BY_COLUMN))


@mocks("cusparseCreateDnVec", is_work=False)
def describe_vector(handle: Address, n: Long, values: Address, kind):
    _describe(handle, lambda: array_at(values, REALS[kind], n))


@mocks("cusparseCreateSpVec", is_work=False)
def describe_sparse_vector(handle: Address, _n: Long, entries: Long, places: Address, values: Address,
                           place_kind, _base, kind):
    _describe(handle, lambda: (array_at(places, INDICES[place_kind], entries), array_at(values, REALS[kind], entries)))


@mocks("cusparseSpMM")
def sparse_times_matrix(_: Address, turn_a, turn_b, alpha: Address, a: Address, b: Address, beta: Address, c: Address):
    left, right = _objects[a].checked(), _objects[b]
    accumulate(_objects[c], (left.T if turn_a else left) @ (right.T if turn_b else right), alpha, beta)


@mocks("cusparseSpMV")
def sparse_times_vector(handle: Address, turn, alpha: Address, a: Address, x: Address, beta: Address, y: Address):
    sparse_times_matrix(handle, turn, False, alpha, a, x, beta, y)


@mocks("cusparseGather")
def gather(_: Address, dense: Address, sparse: Address):
    places, values = _objects[sparse]
    values[:] = _objects[dense][places]


@mocks("cusparseXcsr2coo")
def expand_rows(_: Address, starts: Address, entries, m, rows: Address):
    integers(rows, entries)[:] = np.repeat(np.arange(m), np.diff(integers(starts, m + 1)))


@mocks("cusparseXcoo2csr")
def compress_rows(_: Address, rows: Address, entries, m, starts: Address):
    integers(starts, m + 1)[:] = integers(rows, entries).searchsorted(np.arange(m + 1))


@mocks("cusparseCreateIdentityPermutation")
def identity_permutation(_: Address, n, order: Address):
    integers(order, n)[:] = np.arange(n)


@mocks("cusparseXcoosortByRow")
def sort_by_row(_: Address, _m, _n, entries, rows: Address, columns: Address, permutation: Address):
    order = np.lexsort((integers(columns, entries), integers(rows, entries)))
    for values in (integers(address, entries) for address in (rows, columns, permutation)):
        values[:] = values[order]


@mocks("cusparseCsr2cscEx2")
def by_column(_: Address, m, n, entries, values: Address, starts: Address, columns: Address,
              new_values: Address, new_starts: Address, rows: Address, kind):
    given = _Csr((m, n), array_at(values, REALS[kind], entries), integers(columns, entries), integers(starts, m + 1))
    found = given.checked().tocsc()
    array_at(new_values, REALS[kind], entries)[:] = found.data
    integers(rows, entries)[:], integers(new_starts, n + 1)[:] = found.indices, found.indptr


@mocks("cusparseDenseToSparse_analysis")
def count_entries(_: Address, dense: Address, sparse: Address):
    _objects[sparse].starts[:] = scipy.sparse.csr_matrix(_objects[dense]).indptr


@mocks("cusparseSpMatGetSize", is_work=False)
def sparse_size(sparse: Address, m: Address, n: Address, entries: Address):
    held = _objects[sparse]
    for address, value in zip((m, n, entries), (*held.shape, int(held.starts[-1])), strict=True):
        give(address, value)


@mocks("cusparseCsrSetPointers", is_work=False)
def move_csr(sparse: Address, starts: Address, columns: Address, values: Address):
    held = _objects[sparse]
    held.values = array_at(values, held.values.dtype, int(held.starts[-1]))
    held.columns = array_at(columns, held.columns.dtype, len(held.values))
    held.starts = array_at(starts, held.starts.dtype, len(held.starts))


@mocks("cusparseDenseToSparse_convert")
def fill_entries(_: Address, dense: Address, sparse: Address):
    found, held = scipy.sparse.csr_matrix(_objects[dense]), _objects[sparse]
    held.values[:], held.columns[:], held.starts[:] = found.data, found.indices, found.indptr


# fmt: on
# ---- CUB's calls for a whole device, and Thrust: CuPy ships both as machine code ----

_CUB_TYPES = "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8", "f2", "f4", "f8"
_CUB_OPERATIONS = np.sum, np.min, np.max, np.argmin, np.argmax, np.cumsum, np.cumprod, np.prod


@mocks(*(f"cub_device_{name}_get_workspace_size" for name in ("reduce", "segmented_reduce", "scan")), is_work=False)
def cub_workspace():
    return WORKSPACE_BYTES


@mocks("cub_device_reduce", "cub_device_scan")
def reduce_or_scan(_work: Address, _size: Address, x: Address, y: Address, n, _stream: Address, operation, kind):
    function, dtype = _CUB_OPERATIONS[operation], _CUB_TYPES[kind]
    found = function(array_at(x, dtype, n))
    array_at(y, np.int32 if function in (np.argmin, np.argmax) else dtype, found.size)[:] = found


@mocks("cub_device_segmented_reduce")
def reduce_rows(_work: Address, _size: Address, x: Address, y: Address, count, n, _stream: Address, operation, kind):
    array_at(y, _CUB_TYPES[kind], count)[:] = _CUB_OPERATIONS[operation](
        array_at(x, _CUB_TYPES[kind], count, n), axis=1
    )


def _sort(dtype, values, _segments, shape):
    array_at(values, dtype, *shape).sort()


def _argsort(dtype, order, values, segments, shape):
    array_at(order, np.int64, *shape)[...] = array_at(values, dtype, *shape).argsort(kind="stable")
    _sort(dtype, values, segments, shape)


def _lexsort(dtype, order, keys, count, length):
    array_at(order, np.int64, length)[:] = np.lexsort(array_at(keys, dtype, count, length))


THRUST = {each.__name__[1:]: counted(f"thrust{each.__name__}", each) for each in (_sort, _argsort, _lexsort)}
