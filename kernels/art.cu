// ART and MART sweeps. The file includes nothing, so that NVRTC, nvcc and the host runner all compile the same text.
//
// A batch is one block-diagonal matrix. The unknown is y in x = origin + scale * y. ART's origin is its start, and
// MART's is zero. No kernel uses atomics and every sum has a fixed order, so a result is the same on every run.

using Index = long long;

constexpr int WARP = 32;
constexpr int MAX_WARPS = 8;  // in a thread block
constexpr int HELD = 2;       // entries that a lane keeps in registers, so rows up to 64 are read once
constexpr double LARGEST_LOGARITHM = 80;  // of MART's ratio, so that a factor fits a float

enum StopReason { SWEEPS, TOLERANCE, STALLED };

// Every member is 8 bytes wide, so the launcher fills the struct from this list. Keep to one member a line.
// A "place" is a position in the sweep order. Arrays marked "each side" hold one run for each right-hand side.
template <typename Real>
struct Batch {
    Index sides;
    Index row_count;
    Index column_count;
    Index place_count;
    Index sweeps;  // a launch ends once a system has made this many in all
    Index block_size;
    Index multiplicative;  // 1 for MART
    double relaxation;
    double tolerance;        // negative for none
    double min_improvement;  // negative for none

    // Where each system starts, and one more.
    const Index* first_rows;
    const Index* first_columns;
    const Index* first_places;
    const Index* first_blocks;

    // The matrix as given.
    const Real* values;
    const int* columns;
    const Index* row_starts;
    const Index* order;
    const Real* scale;
    const Real* right_sides;  // each side
    const Real* x;            // each side
    double* residuals;        // each side: right_sides - A x

    // The matrix in sweep order, with scaled columns.
    const Index* place_starts;
    Real* packed_values;
    int* packed_columns;
    int* packed_places;  // null unless there are blocks
    const int* sharers;  // for each packed entry, the rows of its block that use its column; null for 1
    Real* gains;

    // For blocks: the packed entries again, sorted into segments that share a block and a column.
    const Index* block_segments;
    const Index* segment_starts;
    const int* segment_columns;
    const Real* segment_values;
    const int* segment_places;

    const Real* targets;  // each side: the residuals of the origin, by place
    const Real* lower;    // each side; null for no bounds
    const Real* upper;
    Real* steps;  // each side, by place
    Real* y;      // each side

    // For each system.
    const double* right_side_norms;  // each side
    double* norms;                   // each side
    int* sweeps_done;                // zero at first
    int* stop_reasons;               // SWEEPS while it runs
};

#ifndef HOST_RUNNER
__device__ inline double* shared_memory() {
    extern __shared__ double memory[];
    return memory;
}
#endif

__device__ inline int lane() { return threadIdx.x % WARP; }
__device__ inline int warp_in_block() { return threadIdx.x / WARP; }
__device__ inline int warps_in_block() { return blockDim.x / WARP; }
__device__ inline Index warp_in_grid() { return Index(blockIdx.x) * warps_in_block() + warp_in_block(); }
__device__ inline Index warps_in_grid() { return Index(gridDim.x) * warps_in_block(); }

// The sum over a warp, with the same bits in every lane.
template <typename Number>
__device__ inline Number warp_sum(Number value) {
    for (int distance = WARP / 2; distance > 0; distance /= 2) value += __shfl_xor_sync(0xffffffffu, value, distance);
    return value;
}

__device__ inline double warp_max(double value) {
    for (int distance = WARP / 2; distance > 0; distance /= 2) {
        value = fmax(value, __shfl_xor_sync(0xffffffffu, value, distance));
    }
    return value;
}

// The sum over a thread block, in every thread. It uses the first MAX_WARPS doubles of shared memory.
__device__ inline double block_sum(double value) {
    double* partial = shared_memory();
    value = warp_sum(value);
    if (lane() == 0) partial[warp_in_block()] = value;
    __syncthreads();
    double total = 0;
    for (int warp = 0; warp < warps_in_block(); warp++) total += partial[warp];
    __syncthreads();
    return total;
}

// The unknowns of one system, in shared or global memory, addressed by their column in the batch.
template <typename Real>
struct Unknowns {
    Real* data;
    Index first_column;
    Index stride;
    __device__ Real& operator()(Index side, Index column) const {
        return data[side * stride + (column - first_column)];
    }
};

// The bounds of one unknown.
template <typename Real>
struct Range {
    Real lower;
    Real upper;
};

template <typename Real>
__device__ inline Range<Real> range_of(const Batch<Real>& batch, Index side, int column) {
    if (!batch.lower) return {};
    const Index at = side * batch.column_count + column;
    return {batch.lower[at], batch.upper[at]};
}

template <typename Real>
__device__ inline void move_and_clip(const Batch<Real>& batch, Real& unknown, Real change, Range<Real> range) {
    const Real value = batch.multiplicative ? Real(unknown * exp(change)) : unknown + change;
    const Real clipped = value < range.lower ? range.lower : value > range.upper ? range.upper : value;
    unknown = batch.lower ? clipped : value;
}

// MART's misfit of the entries from `begin` to `end`, in every lane of a warp: the logarithm of the ratio of the
// equation's two sides, with every negative term moved to the other side.
template <typename Real>
__device__ inline Real log_ratio(const Batch<Real>& batch, Unknowns<Real> y, Index side, Index begin, Index end,
                                 Real target) {
    Real positive = 0, negative = 0;
    for (Index entry = begin + lane(); entry < end; entry += WARP) {
        const Real term = batch.packed_values[entry] * y(side, batch.packed_columns[entry]);
        positive += term > 0 ? term : 0;
        negative -= term < 0 ? term : 0;
    }
    const double modelled = double(warp_sum(positive)) + (target < 0 ? -target : 0);
    const double observed = double(warp_sum(negative)) + (target > 0 ? target : 0);
    if (!(observed > 0 && modelled > 0)) return 0;
    return Real(fmin(fmax(log(observed / modelled), -LARGEST_LOGARITHM), LARGEST_LOGARITHM));
}

// ---- Exact ART: one warp takes the rows in turn ----

// A lane's share of one row. None of it depends on y, so it is fetched while earlier rows are being applied.
struct RowColumns {
    int columns[HELD];  // -1 past the row's end
    Index begin;
    Index end;
};

template <typename Real>
struct RowShare : RowColumns {
    Real values[HELD];
    Range<Real> ranges[HELD];
    Real target;
    Real gain;
};

// Where a place's entries start. The places from `last` on are empty.
template <typename Real>
__device__ inline Index start_of(const Batch<Real>& batch, Index place, Index last) {
    return batch.place_starts[place < last ? place : last];
}

template <typename Real>
__device__ inline RowColumns fetch_columns(const Batch<Real>& batch, Index begin, Index end) {
    RowColumns row{{}, begin, end};
    for (int held = 0; held < HELD; held++) {
        const Index entry = begin + held * WARP + lane();
        row.columns[held] = entry < end ? batch.packed_columns[entry] : -1;
    }
    return row;
}

template <typename Real>
__device__ inline RowShare<Real> fetch_rest(const Batch<Real>& batch, Index side, Index place, RowColumns columns) {
    RowShare<Real> row{columns, {}, {}, 0, 0};
    for (int held = 0; held < HELD; held++) {
        if (row.columns[held] < 0) continue;
        row.values[held] = batch.packed_values[row.begin + held * WARP + lane()];
        row.ranges[held] = range_of(batch, side, row.columns[held]);
    }
    if (row.begin < row.end) {
        row.target = batch.targets[side * batch.place_count + place];
        row.gain = batch.gains[place];
    }
    return row;
}

template <typename Real>
__device__ inline Real misfit_of(const Batch<Real>& batch, Unknowns<Real> y, Index side, const RowShare<Real>& row) {
    if (batch.multiplicative) return log_ratio(batch, y, side, row.begin, row.end, row.target);
    Real product = 0;
    for (int held = 0; held < HELD; held++) {
        if (row.columns[held] >= 0) product += row.values[held] * y(side, row.columns[held]);
    }
    for (Index entry = row.begin + HELD * WARP + lane(); entry < row.end; entry += WARP) {
        product += batch.packed_values[entry] * y(side, batch.packed_columns[entry]);
    }
    return row.target - warp_sum(product);
}

template <typename Real>
__device__ inline void apply_row(const Batch<Real>& batch, Unknowns<Real> y, Index side, const RowShare<Real>& row) {
    const Real step = misfit_of(batch, y, side, row) * row.gain;

    // A row's columns are distinct, so each lane writes only what it alone has read.
    for (int held = 0; held < HELD; held++) {
        if (row.columns[held] < 0) continue;
        move_and_clip(batch, y(side, row.columns[held]), step * row.values[held], row.ranges[held]);
    }
    for (Index entry = row.begin + HELD * WARP + lane(); entry < row.end; entry += WARP) {
        const int column = batch.packed_columns[entry];
        move_and_clip(batch, y(side, column), step * batch.packed_values[entry], range_of(batch, side, column));
    }
}

// Each load needs the one before: a row's end, its columns, their bounds. So they run three, two and one row ahead.
template <typename Real>
__device__ void sweep_rows(const Batch<Real>& batch, Unknowns<Real> y, Index side, Index first, Index last) {
    const RowColumns opening = fetch_columns(batch, start_of(batch, first, last), start_of(batch, first + 1, last));
    RowShare<Real> next = fetch_rest(batch, side, first, opening);
    RowColumns after_next = fetch_columns(batch, opening.end, start_of(batch, first + 2, last));
    Index later_end = start_of(batch, first + 3, last);
    for (Index place = first; place < last; place++) {
        const RowShare<Real> row = next;
        next = fetch_rest(batch, side, place + 1, after_next);
        after_next = fetch_columns(batch, next.end, later_end);
        later_end = start_of(batch, place + 4, last);
        apply_row(batch, y, side, row);
        __syncwarp();  // the next row reads what other lanes wrote
    }
}

// ---- Blocks: a warp a row finds the steps, then a thread a column applies them ----

template <typename Real>
__device__ inline Real misfit_at(const Batch<Real>& batch, Unknowns<Real> y, Index side, Index place) {
    const Index begin = batch.place_starts[place], end = batch.place_starts[place + 1];
    const Real target = batch.targets[side * batch.place_count + place];
    if (batch.multiplicative) return log_ratio(batch, y, side, begin, end, target);
    Real product = 0;
    for (Index entry = begin + lane(); entry < end; entry += WARP) {
        product += batch.packed_values[entry] * y(side, batch.packed_columns[entry]);
    }
    return target - warp_sum(product);
}

template <typename Real>
__device__ void find_steps(const Batch<Real>& batch, Unknowns<Real> y, Index first, Index last, Index stride) {
    for (Index place = first; place < last; place += stride) {
        for (Index side = 0; side < batch.sides; side++) {
            const Real step = misfit_at(batch, y, side, place) * batch.gains[place];
            if (lane() == 0) batch.steps[side * batch.place_count + place] = step;
        }
    }
}

template <typename Real>
__device__ void apply_steps(const Batch<Real>& batch, Unknowns<Real> y, Index block, Index thread, Index threads) {
    for (Index segment = batch.block_segments[block] + thread; segment < batch.block_segments[block + 1];
         segment += threads) {
        for (Index side = 0; side < batch.sides; side++) {
            Real change = 0;
            for (Index entry = batch.segment_starts[segment]; entry < batch.segment_starts[segment + 1]; entry++) {
                change +=
                    batch.segment_values[entry] * batch.steps[side * batch.place_count + batch.segment_places[entry]];
            }
            const int column = batch.segment_columns[segment];
            move_and_clip(batch, y(side, column), change, range_of(batch, side, column));
        }
    }
}

// ---- One thread block a system, with many sweeps in one launch ----

// The residual norm of one side. batch.residuals holds the residuals of the origin.
template <typename Real>
__device__ double residual_norm(const Batch<Real>& batch, Unknowns<Real> y, Index system, Index side) {
    double squares = 0;
    for (Index row = batch.first_rows[system] + warp_in_block(); row < batch.first_rows[system + 1];
         row += warps_in_block()) {
        double product = 0;
        for (Index entry = batch.row_starts[row] + lane(); entry < batch.row_starts[row + 1]; entry += WARP) {
            const int column = batch.columns[entry];
            product += double(batch.values[entry] * batch.scale[column]) * y(side, column);
        }
        const double residual = batch.residuals[side * batch.row_count + row] - warp_sum(product);
        if (lane() == 0) squares += residual * residual;
    }
    return sqrt(block_sum(squares));
}

// The same in every thread of the block.
template <typename Real>
__device__ StopReason early_stop(const Batch<Real>& batch, Unknowns<Real> y, Index system, bool has_swept) {
    bool met = batch.tolerance >= 0, stalled = batch.min_improvement >= 0 && has_swept;
    for (Index side = 0; side < batch.sides; side++) {
        const Index at = system * batch.sides + side;
        const double before = batch.norms[at];  // read ahead of the barriers in residual_norm, written after them
        const double norm = residual_norm(batch, y, system, side);
        if (threadIdx.x == 0) batch.norms[at] = norm;
        met = met && norm <= batch.tolerance * batch.right_side_norms[at];
        stalled = stalled && norm >= (1 - batch.min_improvement) * before;
    }
    __syncthreads();  // the next call reads these norms
    return met ? TOLERANCE : stalled ? STALLED : SWEEPS;
}

// The places from `first` to `last` of a system. They start where a block does.
template <typename Real>
__device__ void sweep_places(const Batch<Real>& batch, Unknowns<Real> y, Index system, Index first, Index last) {
    if (batch.block_size == 1) {
        for (Index side = warp_in_block(); side < batch.sides; side += warps_in_block())
            sweep_rows(batch, y, side, first, last);
        __syncthreads();
        return;
    }
    Index block = batch.first_blocks[system] + (first - batch.first_places[system]) / batch.block_size;
    for (Index place = first; place < last; place += batch.block_size, block++) {
        const Index end = place + batch.block_size < last ? place + batch.block_size : last;
        find_steps(batch, y, place + warp_in_block(), end, Index(warps_in_block()));
        __syncthreads();
        apply_steps(batch, y, block, Index(threadIdx.x), Index(blockDim.x));
        __syncthreads();
    }
}

template <typename Real>
__device__ void copy_unknowns(const Batch<Real>& batch, Unknowns<Real> from, Unknowns<Real> to, Index system) {
    const Index first = batch.first_columns[system] + threadIdx.x, last = batch.first_columns[system + 1];
    for (Index side = 0; side < batch.sides; side++) {
        for (Index column = first; column < last; column += blockDim.x) to(side, column) = from(side, column);
    }
}

// It carries on from where the last launch left each system.
template <typename Real, bool InSharedMemory>
__device__ void solve_systems(const Batch<Real>& batch, Index first_system) {
    const Index system = first_system + blockIdx.x;
    const Index first_column = batch.first_columns[system], width = batch.first_columns[system + 1] - first_column;
    const Unknowns<Real> in_global{batch.y, 0, batch.column_count};
    const Unknowns<Real> in_shared{reinterpret_cast<Real*>(shared_memory() + MAX_WARPS), first_column, width};
    const Unknowns<Real> y = InSharedMemory ? in_shared : in_global;
    StopReason reason = StopReason(batch.stop_reasons[system]);
    Index done = batch.sweeps_done[system];
    if (InSharedMemory) copy_unknowns(batch, in_global, in_shared, system);
    __syncthreads();

    const bool monitored = batch.tolerance >= 0 || batch.min_improvement >= 0;
    bool is_tested = done > 0;
    while (reason == SWEEPS) {
        if (monitored && !is_tested) reason = early_stop(batch, y, system, done > 0);
        if (reason != SWEEPS || done == batch.sweeps) break;
        sweep_places(batch, y, system, batch.first_places[system], batch.first_places[system + 1]);
        done++;
        is_tested = false;
    }

    if (InSharedMemory) copy_unknowns(batch, in_shared, in_global, system);
    if (threadIdx.x == 0) {
        batch.sweeps_done[system] = int(done);
        batch.stop_reasons[system] = reason;
    }
}

// ---- The kernels. Each takes the batch and a range, whose meaning it gives. ----

// Systems from `first`, one a thread block.
template <typename Real>
__device__ void solve_in_shared(const Batch<Real>& batch, Index first, Index) {
    solve_systems<Real, true>(batch, first);
}

template <typename Real>
__device__ void solve_in_global(const Batch<Real>& batch, Index first, Index) {
    solve_systems<Real, false>(batch, first);
}

// A part of one sweep: these places of every system that still runs, counted from its first. A thread block a system.
template <typename Real>
__device__ void sweep_part(const Batch<Real>& batch, Index first, Index last) {
    const Index system = blockIdx.x, own_first = batch.first_places[system], own_last = batch.first_places[system + 1];
    if (batch.stop_reasons[system] != SWEEPS || own_first + first >= own_last) return;
    const Index end = own_first + last < own_last ? own_first + last : own_last;
    sweep_places(batch, Unknowns<Real>{batch.y, 0, batch.column_count}, system, own_first + first, end);
}

// The places of one block, over the whole device.
template <typename Real>
__device__ void block_steps(const Batch<Real>& batch, Index first, Index last) {
    find_steps(batch, Unknowns<Real>{batch.y, 0, batch.column_count}, first + warp_in_grid(), last, warps_in_grid());
}

// That block's number.
template <typename Real>
__device__ void block_update(const Batch<Real>& batch, Index block, Index) {
    const Index thread = Index(blockIdx.x) * blockDim.x + threadIdx.x, threads = Index(gridDim.x) * blockDim.x;
    apply_steps(batch, Unknowns<Real>{batch.y, 0, batch.column_count}, block, thread, threads);
}

// Places.
template <typename Real>
__device__ void pack_rows(const Batch<Real>& batch, Index first, Index last) {
    for (Index place = first + warp_in_grid(); place < last; place += warps_in_grid()) {
        const Index begin = batch.place_starts[place], shift = batch.row_starts[batch.order[place]] - begin;
        for (Index entry = begin + lane(); entry < batch.place_starts[place + 1]; entry += WARP) {
            const int column = batch.columns[entry + shift];
            batch.packed_columns[entry] = column;
            batch.packed_values[entry] = batch.values[entry + shift] * batch.scale[column];
            if (batch.packed_places) batch.packed_places[entry] = int(place);
        }
    }
}

// Places. A row's size is a sum of squares for ART, and the range of its entries and zero for MART.
template <typename Real>
__device__ void find_gains(const Batch<Real>& batch, Index first, Index last) {
    for (Index place = first + warp_in_grid(); place < last; place += warps_in_grid()) {
        double squares = 0, above = 0, below = 0;
        for (Index entry = batch.place_starts[place] + lane(); entry < batch.place_starts[place + 1]; entry += WARP) {
            const double value = batch.packed_values[entry];
            const double shared = value * (batch.sharers ? batch.sharers[entry] : 1);
            squares += value * shared;
            above = fmax(above, shared);
            below = fmax(below, -shared);
        }
        const double size = batch.multiplicative ? warp_max(above) + warp_max(below) : warp_sum(squares);
        if (lane() == 0) batch.gains[place] = size > 0 ? Real(batch.relaxation / size) : Real(0);
    }
}

// Rows.
template <typename Real>
__device__ void find_residuals(const Batch<Real>& batch, Index first, Index last) {
    for (Index row = first + warp_in_grid(); row < last; row += warps_in_grid()) {
        for (Index side = 0; side < batch.sides; side++) {
            double product = 0;
            for (Index entry = batch.row_starts[row] + lane(); entry < batch.row_starts[row + 1]; entry += WARP) {
                product += double(batch.values[entry]) * batch.x[side * batch.column_count + batch.columns[entry]];
            }
            product = warp_sum(product);
            const Index at = side * batch.row_count + row;
            if (lane() == 0) batch.residuals[at] = batch.right_sides[at] - product;
        }
    }
}

// Systems. Their norms of batch.residuals.
template <typename Real>
__device__ void find_norms(const Batch<Real>& batch, Index first, Index last) {
    for (Index system = first + blockIdx.x; system < last; system += gridDim.x) {
        for (Index side = 0; side < batch.sides; side++) {
            double squares = 0;
            for (Index row = batch.first_rows[system] + threadIdx.x; row < batch.first_rows[system + 1];
                 row += blockDim.x) {
                const double residual = batch.residuals[side * batch.row_count + row];
                squares += residual * residual;
            }
            squares = block_sum(squares);
            if (threadIdx.x == 0) batch.norms[system * batch.sides + side] = sqrt(squares);
        }
    }
}

// No __launch_bounds__: with a count of blocks it doubles the small kernels' registers; without, the sweeps spill.
#define ENTRY_POINT(name, Real, suffix)                                                                        \
    extern "C" __global__ void name##_##suffix(const Batch<Real> batch, const Index first, const Index last) { \
        name<Real>(batch, first, last);                                                                        \
    }
#define KERNEL(name) ENTRY_POINT(name, float, float32) ENTRY_POINT(name, double, float64)

KERNEL(solve_in_shared)
KERNEL(solve_in_global)
KERNEL(sweep_part)
KERNEL(block_steps)
KERNEL(block_update)
KERNEL(pack_rows)
KERNEL(find_gains)
KERNEL(find_residuals)
KERNEL(find_norms)
