// What a translated kernel is made of. machine.cpp runs it, and checks its accesses.
#pragma once

#include <cstring>
#include <initializer_list>

#include "values.hpp"

constexpr unsigned WARP = 32;
constexpr Bits SHARED_BASE = 256;
constexpr Bits SHARED_WINDOW = Bits(1) << 62;  // where shared memory lies among generic addresses
constexpr Bits UNSET = ~Bits(0);               // in fresh registers and memory: NaN, or -1

[[noreturn]] void fault(const char* what);

// ---- Memory ----

struct Extent {
    Bits begin, end;
};

template <typename Object>
Extent extent(Object& object) {
    return {Bits(&object), Bits(&object) + sizeof object};
}

struct Lane;

// Each gives the host's address of an access, if that is aligned and in bounds. `site` numbers the instruction.
void* in_global(const Lane& lane, Bits address, unsigned size, unsigned site);
void* in_shared(const Lane& lane, Bits address, unsigned size);
void* in_local(const Lane& lane, Bits address, unsigned size);
void* in_generic(const Lane& lane, Bits address, unsigned size, unsigned site);

inline void* in_parameter(Extent parameter, Bits address, unsigned size) {
    if (address - parameter.begin > parameter.end - parameter.begin - size) fault("an access is outside a parameter");
    return (void*)address;
}

// ---- Lanes ----

struct Dim {
    unsigned x, y, z;
};

struct Launch;

enum class Wait { NOTHING, WARP, BLOCK, DONE };
enum class Shuffle { UP, DOWN, BFLY, IDX };

struct Lane {
    Launch* launch;
    const Lane* caller;
    Dim tid, ntid, ctaid, nctaid;
    unsigned laneid;
    Extent local;
    Bits carry;

    int stop;  // the barrier that it has reached; 0 at the start
    Wait waits_for;
    u32 members, offered;  // the lanes that it waits for, and its value for them
    u32 offers[WARP];      // theirs, once they have all come

    Wait meet(Bits mask, Bits value) {
        members = mask;
        offered = value;
        return Wait::WARP;
    }

    bool is_member(unsigned lane) const { return members >> lane & 1; }

    // The lane that a shuffle reads from, or -1 if that is outside its segment.
    int source(Shuffle mode, u32 operand, u32 packed) const {
        const int segment_mask = packed >> 8 & 31, own = laneid, by = operand & 31;
        const int first = own & segment_mask, limit = first | (packed & 31 & ~segment_mask);
        if (mode == Shuffle::UP) return own - by >= limit ? own - by : -1;
        const int found = mode == Shuffle::DOWN ? own + by : mode == Shuffle::BFLY ? own ^ by : first | (by & ~segment_mask);
        return found <= limit ? found : -1;
    }

    template <typename T, typename Combine>
    T reduced(Combine combine) const {
        T result = offered;
        for (unsigned lane = 0; lane < WARP; lane++) {
            if (lane != laneid && is_member(lane)) result = combine(result, T(offers[lane]));
        }
        return result;
    }
};

template <typename Function>
void call(const Lane& caller, Extent result, std::initializer_list<void*> arguments) {
    Function callee;
    static_cast<Lane&>(callee) = caller;
    callee.caller = &caller;
    callee.stop = 0;
    callee.take(arguments.begin());
    if (callee.run() != Wait::DONE) fault("a barrier in a function that is not inlined cannot be run");
    if (result.end) std::memcpy((void*)result.begin, (void*)callee.result().begin, result.end - result.begin);
}

// ---- What each library exports, under the name `kernel` ----

struct Kernel {
    unsigned lane_bytes;
    void (*take)(Lane*, void* const* arguments);
    Wait (*run)(Lane*);
    bool has_barriers;
    unsigned static_shared_bytes;
    std::initializer_list<Extent> constants;
};

#define LANES_OF(Function)                                                                              \
    sizeof(Function), [](Lane* lane, void* const* given) { static_cast<Function*>(lane)->take(given); }, \
        [](Lane* lane) { return static_cast<Function*>(lane)->run(); }
