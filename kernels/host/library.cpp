// The kernels as a shared library, so that the Python launch code can run them without a GPU.
#include "runner.hpp"

#include "../art.cu"

template <typename Real>
static void launch(void* kernel, unsigned blocks, unsigned threads, std::size_t shared_bytes, const void* packed,
                   Index first, Index last) {
    Batch<Real> batch;
    std::memcpy(&batch, packed, sizeof batch);
    const auto function = reinterpret_cast<void (*)(Batch<Real>, Index, Index)>(kernel);
    runner::launch(blocks, threads, shared_bytes, [=] { function(batch, first, last); });
}

extern "C" std::size_t batch_bytes() { return sizeof(Batch<double>); }

extern "C" void launch_kernel(void* kernel, bool is_float64, unsigned blocks, unsigned threads,
                              std::size_t shared_bytes, const void* batch, Index first, Index last) {
    (is_float64 ? launch<double> : launch<float>)(kernel, blocks, threads, shared_bytes, batch, first, last);
}
