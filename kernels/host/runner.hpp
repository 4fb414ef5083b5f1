// Runs CUDA kernels on the host, with one thread a lane, so that the sanitizers can watch them.
#pragma once

#include <algorithm>
#include <atomic>
#include <barrier>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <deque>
#include <memory>
#include <thread>
#include <vector>

#define HOST_RUNNER
#define __device__
#define __global__

namespace runner {

constexpr unsigned LANES = 32;
constexpr unsigned HISTORY = 16;        // a lane leads another by less than two butterflies of five shuffles
constexpr unsigned BLOCKS_AT_ONCE = 2;  // enough for a race between blocks to show

struct Dimension {
    unsigned x;
};

struct Warp {
    std::barrier<> barrier{LANES};
    std::atomic<std::uint64_t> halves[LANES][HISTORY][2]{};  // 32 bits of a value under the number of its shuffle
};

struct Block {
    Block(unsigned threads, std::size_t shared_bytes)
        : barrier(threads), warps(threads / LANES), memory(new unsigned char[shared_bytes]) {
        std::memset(memory.get(), 0xff, shared_bytes);  // NaN, so that reading it unset shows
    }
    std::barrier<> barrier;
    std::deque<Warp> warps;
    std::unique_ptr<unsigned char[]> memory;
};

inline thread_local Block* block;
inline thread_local std::uint64_t shuffles;

}  // namespace runner

inline thread_local runner::Dimension threadIdx, blockIdx, blockDim, gridDim;

using std::sqrt;

inline double* shared_memory() { return reinterpret_cast<double*>(runner::block->memory.get()); }
inline void __syncthreads() { runner::block->barrier.arrive_and_wait(); }
inline void __syncwarp() { runner::block->warps[threadIdx.x / runner::LANES].barrier.arrive_and_wait(); }

// A shuffle orders no other memory on a GPU. Relaxed atomics keep it so here, or they would hide a missing barrier.
template <typename Number>
Number __shfl_xor_sync(unsigned, Number value, int distance) {
    auto& halves = runner::block->warps[threadIdx.x / runner::LANES].halves;
    const unsigned lane = threadIdx.x % runner::LANES;
    const std::uint64_t number = ++runner::shuffles, slot = number % runner::HISTORY;
    std::uint32_t bits[2] = {};
    std::memcpy(bits, &value, sizeof value);
    for (int half : {0, 1}) halves[lane][slot][half].store(number << 32 | bits[half], std::memory_order_relaxed);
    for (int half : {0, 1}) {
        std::uint64_t word;
        while ((word = halves[lane ^ distance][slot][half].load(std::memory_order_relaxed)) >> 32 != number) {
            std::this_thread::yield();
        }
        bits[half] = std::uint32_t(word);
    }
    std::memcpy(&value, bits, sizeof value);
    return value;
}

namespace runner {

template <typename Kernel>
void launch(unsigned blocks, unsigned threads, std::size_t shared_bytes, Kernel kernel) {
    for (unsigned first = 0; first < blocks; first += BLOCKS_AT_ONCE) {
        std::deque<Block> running;
        std::vector<std::jthread> lanes;
        for (unsigned index = first; index < std::min(blocks, first + BLOCKS_AT_ONCE); index++) {
            Block* own = &running.emplace_back(threads, shared_bytes);
            for (unsigned thread = 0; thread < threads; thread++) {
                lanes.emplace_back([=] {
                    block = own;
                    threadIdx = {thread}, blockIdx = {index}, blockDim = {threads}, gridDim = {blocks};
                    kernel();
                });
            }
        }
    }
}

}  // namespace runner
