// Runs a kernel's lanes one at a time, in a scrambled order, and checks every access and barrier.
//
// A lane runs alone until it must wait. So whatever lacks a barrier is seen too early or too late by another lane.
#pragma once

#include <algorithm>
#include <cstring>
#include <initializer_list>
#include <numeric>
#include <random>
#include <stdexcept>
#include <string>
#include <vector>

#include "values.hpp"

constexpr unsigned WARP = 32;
constexpr Bits SHARED_BASE = 256;
constexpr int UNSET = 0xff;  // in every byte of fresh registers and memory: NaN, or -1

using Fault = std::runtime_error;

// ---- Memory ----

struct Extent {
    Bits begin, end;
};

template <typename Object>
Extent extent(Object& object) {
    return {Bits(&object), Bits(&object) + sizeof object};
}

struct GlobalMemory {
    std::vector<Extent> arrays;
    std::size_t last_used = 0;
};

struct SharedMemory {
    std::vector<u8> bytes;
};

inline bool holds(Extent region, Bits address, Bits size) {
    return address >= region.begin && address < region.end && size <= region.end - address;
}

inline Bits host_address(Extent region, Bits address, Bits size) {
    if (!holds(region, address, size)) throw Fault("an access is outside local memory or a parameter");
    return address;
}

inline Bits host_address(SharedMemory& memory, Bits address, Bits size) {
    const Bits offset = u32(address) - SHARED_BASE;
    if (!holds({0, memory.bytes.size()}, offset, size)) throw Fault("an access is outside shared memory");
    return Bits(memory.bytes.data()) + offset;
}

inline Bits host_address(GlobalMemory& memory, Bits address, Bits size) {
    for (std::size_t tried = 0; tried < memory.arrays.size(); tried++) {
        if (holds(memory.arrays[memory.last_used], address, size)) return address;
        memory.last_used = (memory.last_used + 1) % memory.arrays.size();
    }
    throw Fault("an access is outside every array in global memory");
}

template <typename T, unsigned Count, typename Memory>
[[gnu::noinline]] T* checked(Memory&& memory, Bits address) {
    if (address % (Count * sizeof(T))) throw Fault("an access is misaligned");
    return reinterpret_cast<T*>(host_address(memory, address, Count * sizeof(T)));
}

// ---- Lanes ----

struct Launch {
    unsigned blocks, threads;
    GlobalMemory global;
    SharedMemory shared;
    std::mt19937 random;
};

enum class Wait { NOTHING, WARP, SHUFFLE, BLOCK, DONE };

struct Lane {
    Launch* launch;
    unsigned block, thread;
    int stop;  // the barrier that it has reached; 0 at the start
    Wait waits_for;
    u32 offered, partner, received;
    Bits carry;

    Wait warp_barrier(Bits mask) {
        if (u32(mask) != 0xffffffff) throw Fault("only whole warps can wait");
        return Wait::WARP;
    }

    Wait butterfly(Bits value, Bits distance, Bits width, Bits mask) {
        if (u32(width) != WARP - 1 || distance >= WARP) throw Fault("only whole warps can shuffle");
        warp_barrier(mask);
        offered = value;
        partner = (thread % WARP) ^ distance;
        return Wait::SHUFFLE;
    }
};

template <typename Function>
void start(Function& lane, Launch* launch, unsigned block, unsigned thread, void* const* arguments) {
    std::memset(static_cast<void*>(&lane), UNSET, sizeof lane);
    lane.launch = launch;
    lane.block = block;
    lane.thread = thread;
    lane.stop = 0;
    lane.waits_for = Wait::NOTHING;
    lane.take(arguments);
}

template <typename Function>
void call(const Lane& caller, Extent result, std::initializer_list<void*> arguments) {
    Function callee;
    start(callee, caller.launch, caller.block, caller.thread, arguments.begin());
    if (callee.run() != Wait::DONE) throw Fault("a barrier in a function that is not inlined cannot be run");
    std::memcpy(reinterpret_cast<void*>(result.begin), reinterpret_cast<void*>(callee.result().begin),
                result.end - result.begin);
}

// ---- Scheduling ----

inline std::vector<unsigned> scrambled(unsigned count, Launch& launch) {
    std::vector<unsigned> order(count);
    std::iota(order.begin(), order.end(), 0);
    std::shuffle(order.begin(), order.end(), launch.random);
    return order;
}

template <typename Kernel>
void require_together(const Kernel* lanes, unsigned count, const char* group) {
    for (unsigned lane = 1; lane < count; lane++) {
        const bool both_done = lanes[lane].waits_for == Wait::DONE && lanes[0].waits_for == Wait::DONE;
        if (both_done || (lanes[lane].waits_for == lanes[0].waits_for && lanes[lane].stop == lanes[0].stop)) continue;
        throw Fault(std::string("a barrier is not reached by the whole ") + group);
    }
}

// Up to the next barrier of the block, or to the end.
template <typename Kernel>
void run_warp(Kernel* lanes, Launch& launch) {
    Wait reached;
    do {
        for (unsigned lane : scrambled(WARP, launch)) lanes[lane].waits_for = lanes[lane].run();
        require_together(lanes, WARP, "warp");
        reached = lanes[0].waits_for;
        for (unsigned lane = 0; reached == Wait::SHUFFLE && lane < WARP; lane++) {
            lanes[lane].received = lanes[lanes[lane].partner].offered;
        }
    } while (reached == Wait::WARP || reached == Wait::SHUFFLE);
}

template <typename Kernel>
void run_grid(Launch& launch, void* const* arguments) {
    if (!launch.blocks || !launch.threads || launch.threads > 1024 || launch.threads % WARP) {
        throw Fault("a launch needs a block, of whole warps and at most 1,024 threads");
    }
    if (launch.shared.bytes.size() > 48 * 1024) throw Fault("a block gets at most 48 KiB of shared memory");
    std::vector<Kernel> lanes(launch.threads);
    for (unsigned block : scrambled(launch.blocks, launch)) {
        std::ranges::fill(launch.shared.bytes, UNSET);
        for (unsigned thread = 0; thread < launch.threads; thread++) start(lanes[thread], &launch, block, thread, arguments);
        do {
            for (unsigned warp : scrambled(launch.threads / WARP, launch)) run_warp(&lanes[warp * WARP], launch);
            require_together(lanes.data(), launch.threads, "block");
        } while (lanes[0].waits_for != Wait::DONE);
    }
}

// The library's one function. It returns the fault, or null. The further arguments are the module's constants.
#define DEFINE_RUN_KERNEL(Kernel, ...)                                                                         \
    extern "C" const char* run_kernel(unsigned blocks, unsigned threads, unsigned shared_bytes, unsigned seed, \
                                      void* const* arguments, const Extent* arrays, unsigned array_count) {    \
        static thread_local std::string message;                                                               \
        Launch launch{blocks, threads, {{__VA_ARGS__}}, {std::vector<u8>(shared_bytes)}, std::mt19937(seed)};  \
        launch.global.arrays.insert(launch.global.arrays.end(), arrays, arrays + array_count);                 \
        try {                                                                                                  \
            run_grid<Kernel>(launch, arguments);                                                               \
            return nullptr;                                                                                    \
        } catch (const Fault& fault) {                                                                         \
            message = fault.what();                                                                            \
            return message.c_str();                                                                            \
        }                                                                                                      \
    }
