"""The runner itself: it computes what a kernel says, and refuses what a GPU would."""

import ctypes

import numpy as np
import pytest

from tests.compute.cuda.compilation import compile_by_nvrtc
from tests.ptx import calls
from tests.ptx.gpu import ARCHITECTURE
from tests.ptx.parse import UnknownPtxError
from tests.ptx.program import KernelFault, Program


def run(body, threads=64, seed=0):
    """The 64 integers ``data`` after a kernel, whose thread is ``me`` and which has 64 more in ``shared``."""
    start = "extern __shared__ int shared[]; const int me = threadIdx.x;"
    source = f'extern "C" __global__ void test(int* data) {{ {start} {body} }}'
    program = Program(compile_by_nvrtc(source, f"compute_{ARCHITECTURE}").code.decode(), "test")
    data = np.arange(64, dtype=np.int32)
    address = ctypes.c_void_p(data.ctypes.data)
    arguments, extent = (ctypes.c_void_p * 1)(ctypes.addressof(address)), np.lib.array_utils.byte_bounds(data)
    program.run((1, 1, 1, threads, 1, 1), data.nbytes, arguments, [extent], seed)
    return data.tolist()


def test_shuffles_and_arithmetic():
    found = run("data[me] = __shfl_xor_sync(0xffffffff, data[me], 5) * 7 / 3 - int(sqrt(double(me)));")
    assert found == [(me ^ 5) * 7 // 3 - int(me**0.5) for me in range(64)]


@pytest.mark.parametrize(
    ("call", "expected"),
    [
        ("__shfl_up_sync(~0u, me, 3, 8)", lambda me: me - 3 * (me % 8 >= 3)),
        ("__shfl_down_sync(~0u, me, 3)", lambda me: me + 3 * (me % 32 < 29)),
        ("__shfl_sync(~0u, me, 5, 16)", lambda me: me // 16 * 16 + 5),
        ("__reduce_add_sync(me & 1 ? 0xaaaaaaaa : 0x55555555, me)", lambda me: 240 + 16 * (me % 2) + 512 * (me // 32)),
    ],
)
def test_exchanges_within_a_warp(call, expected):
    assert run(f"data[me] = {call};") == list(map(expected, range(64)))


@pytest.mark.parametrize(("barrier", "partner"), [("__syncwarp();", 1), ("__syncthreads();", 32)])
def test_a_missing_barrier_changes_the_result(barrier, partner):
    body = f"shared[me] = me; BARRIER data[me] = shared[me ^ {partner}];"
    expected = [me ^ partner for me in range(64)]
    assert run(body.replace("BARRIER", barrier)) == expected
    assert run(body.replace("BARRIER", "")) != expected


def test_the_order_of_lanes_follows_the_seed():
    orders = [run("data[me] = shared[0]++;", seed=seed) for seed in (1, 1, 2)]
    assert orders[0] == orders[1] != orders[2]
    assert orders[0] != sorted(orders[0])


@pytest.mark.parametrize(
    ("body", "fault"),
    [
        ("data[me + 1] = 0;", "outside every array"),
        ("data[me] = shared[me + 1];", "outside shared memory"),
        ("int own[4] = {me, 1, 2, 3}; own[data[me] & 3] = 5; data[me] = own[data[63 - me]];", "outside local memory"),
        ("*reinterpret_cast<double*>(data + 1) = me;", "misaligned"),
        ("if (me < 32) __syncthreads(); data[me] = 0;", "not reached by the whole block"),
        ("if (data[me] < 5) { __syncwarp(); data[me] = 0; }", "not reached by the whole warp"),
    ],
)
def test_what_a_gpu_forbids(body, fault):
    with pytest.raises(KernelFault, match=fault):
        run(body)


@pytest.mark.parametrize("body", ["atomicMax(data, me);", "data[me] = __fadd_rd(float(data[me]), 0.5f);"])
def test_an_unknown_instruction_or_modifier_is_an_error(body):
    with pytest.raises(UnknownPtxError, match="unknown instruction"):
        run(body)


def test_an_overrun_is_found_though_it_stays_within_a_block_of_the_pool(device):
    kernel = device.xp.ElementwiseKernel("", "raw float64 values", "values[i + 1] = 0", "overrun")
    with pytest.raises(RuntimeError, match="CUDA_ERROR"):
        kernel(device.xp.zeros(3), size=3)
    assert "outside every array" in str(calls.faults.pop())


def test_a_new_array_holds_rubbish_though_its_block_is_used_again(device):
    device.xp.ones(3)
    assert np.isnan(device.xp.empty(3).get()).all()


def test_a_call_without_a_mock_is_refused_by_name(device):
    with pytest.raises(Exception, match="CUSOLVER_STATUS"):
        device.xp.linalg.qr(device.xp.eye(2))
    assert "geqrf" in str(calls.faults.pop())
