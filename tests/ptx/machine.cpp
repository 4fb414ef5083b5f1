// Runs a kernel's lanes one at a time, in a scrambled order, and checks every access and barrier.
//
// A lane runs alone until it must wait. So whatever lacks a barrier is seen too early or too late by another lane.
#include <algorithm>
#include <numeric>
#include <random>
#include <span>
#include <vector>

#include "lane.hpp"

constexpr unsigned SITES = 256;

struct Launch {
    const Kernel& kernel;
    Dim blocks, threads;
    std::vector<Extent> arrays;  // in global memory, in order
    std::vector<u8> shared;
    std::minstd_rand random;
    bool may_exit_early;         // a GPU does not wait for such threads. CuPy relies on that; our kernels may not
    Extent last_used[SITES] = {};  // an instruction mostly stays within one array
};

struct Fault {
    const char* what;
};

void fault(const char* what) { throw Fault{what}; }

// ---- Memory ----

static bool holds(Extent region, Bits address, unsigned size) {
    if (address & (size - 1)) fault("an access is misaligned");
    return address >= region.begin && address < region.end && size <= region.end - address;
}

static bool is_local(const Lane* lane, Bits address, unsigned size) {
    return lane && (holds(lane->local, address, size) || is_local(lane->caller, address, size));
}

void* in_global(const Lane& lane, Bits address, unsigned size, unsigned site) {
    Extent& array = lane.launch->last_used[site % SITES];
    if (holds(array, address, size)) return (void*)address;
    const auto& arrays = lane.launch->arrays;
    const auto next = std::ranges::upper_bound(arrays, address, {}, &Extent::begin);
    if (next == arrays.begin() || !holds(next[-1], address, size)) fault("an access is outside every array in global memory");
    array = next[-1];
    return (void*)address;
}

void* in_shared(const Lane& lane, Bits address, unsigned size) {
    const Bits offset = u32(address) - SHARED_BASE;
    if (!holds({0, lane.launch->shared.size()}, offset, size)) fault("an access is outside shared memory");
    return lane.launch->shared.data() + offset;
}

void* in_local(const Lane& lane, Bits address, unsigned size) {
    if (!is_local(&lane, address, size)) fault("an access is outside local memory");
    return (void*)address;
}

void* in_generic(const Lane& lane, Bits address, unsigned size, unsigned site) {
    if (address >> 32 == SHARED_WINDOW >> 32) return in_shared(lane, address, size);
    return is_local(&lane, address, size) ? (void*)address : in_global(lane, address, size, site);
}

// ---- Scheduling ----

using Lanes = std::span<Lane*>;

static unsigned count(Dim size) { return size.x * size.y * size.z; }

static Dim place(unsigned number, Dim size) {
    return {number % size.x, number / size.x % size.y, number / size.x / size.y};
}

static std::vector<unsigned> scrambled(unsigned count, Launch& launch) {
    std::vector<unsigned> order(count);
    std::iota(order.begin(), order.end(), 0);
    std::ranges::shuffle(order, launch.random);
    return order;
}

// If all that a lane waits for have come, they get each other's offers and may go on.
static bool release(const Lane* waiting, Lanes warp) {
    u32 offers[WARP];
    std::ranges::fill(offers, u32(UNSET));
    for (const Lane* lane : warp) {
        if (!waiting->is_member(lane->laneid)) continue;
        if (lane->waits_for != Wait::WARP || lane->stop != waiting->stop) return false;
        offers[lane->laneid] = lane->offered;
    }
    if (!waiting->is_member(waiting->laneid)) fault("a lane waits under a mask that leaves it out");
    for (Lane* lane : warp) {
        if (!waiting->is_member(lane->laneid)) continue;
        std::ranges::copy(offers, lane->offers);
        lane->waits_for = Wait::NOTHING;
    }
    return true;
}

// Up to the next barrier of the block, or to the end.
static void run_warp(Lanes warp, Launch& launch) {
    for (bool any_waits = true; any_waits;) {
        for (unsigned lane : scrambled(warp.size(), launch)) {
            if (warp[lane]->waits_for == Wait::NOTHING) warp[lane]->waits_for = launch.kernel.run(warp[lane]);
        }
        bool any_goes_on = any_waits = false;
        for (const Lane* lane : warp) {
            if (lane->waits_for != Wait::WARP) continue;
            any_waits = true;
            any_goes_on |= release(lane, warp);
        }
        if (any_waits && !any_goes_on) fault("a barrier is not reached by the whole warp");
    }
}

static void run_block(Lanes lanes, Launch& launch) {
    const unsigned warps = (lanes.size() + WARP - 1) / WARP;
    for (Lane* lane : lanes) lane->waits_for = Wait::NOTHING;
    while (true) {
        for (unsigned warp : scrambled(warps, launch)) {
            run_warp(lanes.subspan(warp * WARP, std::min<std::size_t>(WARP, lanes.size() - warp * WARP)), launch);
        }
        const auto waiting = std::ranges::find(lanes, Wait::BLOCK, &Lane::waits_for);
        if (waiting == lanes.end()) return;
        const int barrier = (*waiting)->stop;
        for (Lane* lane : lanes) {
            if (lane->waits_for == Wait::DONE && launch.may_exit_early) continue;
            if (lane->waits_for == Wait::DONE || lane->stop != barrier) fault("a barrier is not reached by the whole block");
            lane->waits_for = Wait::NOTHING;
        }
    }
}

static void run_grid(Launch& launch, void* const* arguments) {
    const Kernel& kernel = launch.kernel;
    const unsigned threads = count(launch.threads);
    if (!count(launch.blocks) || !threads || threads > 1024) fault("a launch needs a block, of 1 to 1,024 threads");
    if (launch.shared.size() > 48 * 1024) fault("a block gets at most 48 KiB of shared memory");

    std::vector<u8> storage(std::size_t(kernel.lane_bytes) * threads, u8(UNSET));
    std::vector<Lane*> lanes;
    for (unsigned thread = 0; thread < threads; thread++) {
        Lane* lane = lanes.emplace_back(reinterpret_cast<Lane*>(&storage[std::size_t(kernel.lane_bytes) * thread]));
        *lane = {.launch = &launch, .tid = place(thread, launch.threads), .ntid = launch.threads,
                 .nctaid = launch.blocks, .laneid = thread % WARP};
        kernel.take(lane, arguments);
    }
    const std::vector<unsigned> order = scrambled(threads, launch);
    for (unsigned block : scrambled(count(launch.blocks), launch)) {
        std::ranges::fill(launch.shared, u8(UNSET));
        const Dim ctaid = place(block, launch.blocks);
        for (Lane* lane : lanes) lane->ctaid = ctaid, lane->stop = 0;
        if (kernel.has_barriers) run_block(lanes, launch);
        else for (unsigned thread : order) kernel.run(lanes[thread]);
    }
}

// Returns the fault, or null. `shape` is the blocks and then the threads. The kernel may touch only the `arrays`.
extern "C" const char* run_kernel(const Kernel* kernel, const Dim* shape, unsigned shared_bytes, unsigned seed,
                                  bool may_exit_early, void* const* arguments, const Extent* arrays, unsigned array_count) {
    Launch launch{*kernel, shape[0], shape[1], {arrays, arrays + array_count},
                  std::vector<u8>(kernel->static_shared_bytes + shared_bytes), std::minstd_rand(seed + 1), may_exit_early};
    launch.arrays.insert(launch.arrays.end(), kernel->constants);
    std::ranges::sort(launch.arrays, {}, &Extent::begin);
    try {
        run_grid(launch, arguments);
        return nullptr;
    } catch (const Fault& fault) {
        return fault.what;
    }
}
