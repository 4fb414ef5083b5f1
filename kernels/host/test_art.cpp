// Runs one named case through the kernels and compares it with a dense, sequential solver.
#include "runner.hpp"

#include "../art.cu"

#include <cstdio>
#include <map>
#include <random>
#include <string>

namespace {

enum class Path { SHARED, GLOBAL, PARTS, WHOLE_DEVICE };

struct Case {
    Index block_size, sides;
    Path path;
    bool bounded;
    double tolerance;
    bool multiplicative = false;
};

const std::map<std::string, Case> CASES = {
    {"exact_shared", {1, 1, Path::SHARED, false, -1}},    {"exact_global", {1, 3, Path::GLOBAL, true, -1}},
    {"exact_stopping", {1, 3, Path::SHARED, false, 0.5}}, {"exact_in_parts", {1, 2, Path::PARTS, true, -1}},
    {"blocks_shared", {3, 2, Path::SHARED, true, 0.5}},   {"blocks_global", {4, 1, Path::GLOBAL, false, -1}},
    {"blocks_in_parts", {2, 1, Path::PARTS, true, -1}},   {"whole_device", {5, 2, Path::WHOLE_DEVICE, true, -1}},
    {"mart_exact", {1, 2, Path::SHARED, false, -1, true}}, {"mart_blocks", {3, 1, Path::GLOBAL, true, -1, true}},
};

// Ragged systems, one of them with no rows, and rows both empty and longer than a lane's registers hold.
const std::vector<Index> FIRST_ROWS = {0, 7, 7, 16}, FIRST_COLUMNS = {0, 150, 153, 173};
constexpr Index SYSTEMS = 3, ROWS = 16, COLUMNS = 173, SWEEP_COUNT = 3;
constexpr unsigned THREADS = 2 * WARP;
constexpr double RELAXATION = 0.7, BOUND = 0.15, MART_START = 0.1;

template <typename Real>
struct Problem {
    Case options;
    std::vector<Real> dense, values, scale, right_sides, zeros, lower, upper, targets, segment_values;
    std::vector<int> columns, sharers, segment_columns, segment_places;
    std::vector<Index> row_starts{0}, order, place_starts{0}, first_blocks{0}, block_segments{0}, segment_starts{0};
    std::vector<std::pair<Index, Index>> blocks;

    explicit Problem(const Case& chosen) : options(chosen), dense(ROWS * COLUMNS) {
        std::mt19937 generator(1);
        const auto random = [&] { return Real(generator() / 4294967296.0); };
        for (Index system = 0; system < SYSTEMS; system++) {
            for (Index row = FIRST_ROWS[system]; row < FIRST_ROWS[system + 1]; row++) {
                for (Index column = FIRST_COLUMNS[system]; column < FIRST_COLUMNS[system + 1]; column++) {
                    if (random() >= Real(row % 4) / 4) continue;
                    values.push_back(dense[row * COLUMNS + column] = random() - Real(0.3));
                    columns.push_back(int(column));
                }
                row_starts.push_back(Index(values.size()));
                order.push_back(FIRST_ROWS[system] + FIRST_ROWS[system + 1] - 1 - row);
            }
            for (Index place = FIRST_ROWS[system]; place < FIRST_ROWS[system + 1]; place += options.block_size) {
                blocks.emplace_back(place, std::min(place + options.block_size, FIRST_ROWS[system + 1]));
            }
            first_blocks.push_back(Index(blocks.size()));
        }
        for (Index column = 0; column < COLUMNS; column++) scale.push_back(Real(0.5) + random());
        for (Index at = 0; at < options.sides * ROWS; at++) right_sides.push_back(at % 4 ? 3 * random() : 0);
        for (Index at = 0; at < options.sides * ROWS; at++)
            targets.push_back(right_sides[at / ROWS * ROWS + order[at % ROWS]]);
        zeros.resize(options.sides * COLUMNS);
        lower.resize(zeros.size(), Real(-BOUND));
        upper.resize(zeros.size(), Real(BOUND));
        for (auto [first, last] : blocks) add_block(first, last);
    }

    Real scaled(Index row, Index column) const { return dense[row * COLUMNS + column] * scale[column]; }

    int users(Index first, Index last, Index column) const {
        int count = 0;
        for (Index place = first; place < last; place++) count += scaled(order[place], column) != 0;
        return count;
    }

    void add_block(Index first, Index last) {
        for (Index place = first; place < last; place++) {
            for (Index entry = row_starts[order[place]]; entry < row_starts[order[place] + 1]; entry++) {
                sharers.push_back(users(first, last, columns[entry]));
            }
            place_starts.push_back(Index(sharers.size()));
        }
        for (Index column = 0; column < COLUMNS; column++) {
            if (!users(first, last, column)) continue;
            for (Index place = first; place < last; place++) {
                segment_values.push_back(scaled(order[place], column));
                segment_places.push_back(int(place));
            }
            segment_columns.push_back(int(column));
            segment_starts.push_back(Index(segment_values.size()));
        }
        block_segments.push_back(Index(segment_columns.size()));
    }
};

// One row of the block from `first` to `last`. The rows have entries of both signs, as constraints do.
template <typename Real>
void multiply_plainly(const Problem<Real>& problem, Index first, Index last, Index row,
                      const std::vector<double>& before, std::vector<double>& y) {
    for (Index side = 0; side < problem.options.sides; side++) {
        double modelled = 0, observed = problem.right_sides[side * ROWS + row], least = 0, most = 0;
        for (Index j = 0; j < COLUMNS; j++) {
            const double entry = problem.scaled(row, j);
            (entry > 0 ? modelled : observed) += std::abs(entry) * before[side * COLUMNS + j];
            least = std::min(least, entry * problem.users(first, last, j));
            most = std::max(most, entry * problem.users(first, last, j));
        }
        for (Index j = 0; modelled > 0 && observed > 0 && j < COLUMNS; j++) {
            y[side * COLUMNS + j] *= std::pow(observed / modelled, RELAXATION * problem.scaled(row, j) / (most - least));
        }
    }
}

template <typename Real>
std::vector<double> solve_plainly(const Problem<Real>& problem) {
    const Case& options = problem.options;
    std::vector<double> y(options.sides * COLUMNS, options.multiplicative ? MART_START : 0);
    const auto residual = [&](const std::vector<double>& at, Index side, Index row) {
        double value = problem.right_sides[side * ROWS + row];
        for (Index column = 0; column < COLUMNS; column++)
            value -= problem.scaled(row, column) * at[side * COLUMNS + column];
        return value;
    };
    const auto met = [&](Index system) {
        bool all = options.tolerance >= 0;
        for (Index side = 0; side < options.sides; side++) {
            double now = 0, at_first = 0;
            for (Index row = FIRST_ROWS[system]; row < FIRST_ROWS[system + 1]; row++) {
                now = std::hypot(now, residual(y, side, row));
                at_first = std::hypot(at_first, problem.right_sides[side * ROWS + row]);
            }
            all = all && now <= options.tolerance * at_first;
        }
        return all;
    };
    for (Index system = 0; system < SYSTEMS; system++) {
        for (Index sweep = 0; sweep < SWEEP_COUNT && !met(system); sweep++) {
            for (Index block = problem.first_blocks[system]; block < problem.first_blocks[system + 1]; block++) {
                const auto [first, last] = problem.blocks[block];
                const std::vector<double> before = y;
                for (Index place = first; place < last; place++) {
                    const Index row = problem.order[place];
                    if (options.multiplicative) {
                        multiply_plainly(problem, first, last, row, before, y);
                        continue;
                    }
                    double norm = 0;
                    for (Index j = 0; j < COLUMNS; j++)
                        norm += std::pow(problem.scaled(row, j), 2) * problem.users(first, last, j);
                    for (Index side = 0; norm > 0 && side < options.sides; side++) {
                        const double step = RELAXATION * residual(before, side, row) / norm;
                        for (Index j = 0; j < COLUMNS; j++) y[side * COLUMNS + j] += step * problem.scaled(row, j);
                    }
                }
                for (double& value : y) value = options.bounded ? std::clamp(value, -BOUND, BOUND) : value;
            }
        }
    }
    return y;
}

template <typename Real>
std::vector<Real> solve_by_kernels(const Problem<Real>& p) {
    const Case& options = p.options;
    const Index sides = options.sides;
    std::vector<Real> packed_values(p.values.size()), gains(ROWS), steps(sides * ROWS);
    std::vector<Real> y(sides * COLUMNS, Real(options.multiplicative ? MART_START : 0));
    std::vector<int> packed_columns(p.values.size()), packed_places(p.values.size()), done(SYSTEMS), reasons(SYSTEMS);
    std::vector<double> residuals(sides * ROWS), norms(SYSTEMS * sides), right_side_norms(norms.size());
    const Batch<Real> batch{sides,
                            ROWS,
                            COLUMNS,
                            ROWS,
                            SWEEP_COUNT,
                            options.block_size,
                            options.multiplicative,
                            RELAXATION,
                            options.tolerance,
                            -1,
                            FIRST_ROWS.data(),
                            FIRST_COLUMNS.data(),
                            FIRST_ROWS.data(),
                            p.first_blocks.data(),
                            p.values.data(),
                            p.columns.data(),
                            p.row_starts.data(),
                            p.order.data(),
                            p.scale.data(),
                            p.right_sides.data(),
                            p.zeros.data(),
                            residuals.data(),
                            p.place_starts.data(),
                            packed_values.data(),
                            packed_columns.data(),
                            packed_places.data(),
                            p.sharers.data(),
                            gains.data(),
                            p.block_segments.data(),
                            p.segment_starts.data(),
                            p.segment_columns.data(),
                            p.segment_values.data(),
                            p.segment_places.data(),
                            p.targets.data(),
                            options.bounded ? p.lower.data() : nullptr,
                            p.upper.data(),
                            steps.data(),
                            y.data(),
                            right_side_norms.data(),
                            norms.data(),
                            done.data(),
                            reasons.data()};
    const auto launch = [&](auto kernel, unsigned blocks, Index first, Index last, std::size_t more_bytes = 0) {
        runner::launch(blocks, THREADS, MAX_WARPS * sizeof(double) + more_bytes, [&] { kernel(batch, first, last); });
    };

    launch(pack_rows<Real>, 2, 0, ROWS);
    launch(find_gains<Real>, 2, 0, ROWS);
    launch(find_residuals<Real>, 2, 0, ROWS);
    launch(find_norms<Real>, 2, 0, SYSTEMS);
    std::copy(norms.begin(), norms.end(), right_side_norms.begin());
    if (options.path == Path::WHOLE_DEVICE) {
        for (std::size_t turn = 0; turn < SWEEP_COUNT * p.blocks.size(); turn++) {
            const Index block = Index(turn % p.blocks.size());
            launch(block_steps<Real>, 2, p.blocks[block].first, p.blocks[block].second);
            launch(block_update<Real>, 2, block, 0);
        }
    } else if (options.path == Path::PARTS) {
        for (Index sweep = 0; sweep < SWEEP_COUNT; sweep++) {
            for (Index first = 0; first < 12; first += 4) launch(sweep_part<Real>, SYSTEMS, first, first + 4);
        }
    } else if (options.path == Path::SHARED) {
        launch(solve_in_shared<Real>, SYSTEMS, 0, SYSTEMS, sides * FIRST_COLUMNS[1] * sizeof(Real));
    } else {
        launch(solve_in_global<Real>, SYSTEMS, 0, SYSTEMS);
    }
    return y;
}

template <typename Real>
bool agrees(const Case& options, double tolerance) {
    const Problem<Real> problem(options);
    const std::vector<double> expected = solve_plainly(problem);
    const std::vector<Real> found = solve_by_kernels(problem);
    for (std::size_t at = 0; at < found.size(); at++) {
        if (std::abs(found[at] - expected[at]) <= tolerance) continue;
        std::printf("y[%zu] is %.17g, not %.17g\n", at, double(found[at]), expected[at]);
        return false;
    }
    return std::ranges::any_of(expected, [](double value) { return value > 1.1 * MART_START; });
}

}  // namespace

int main(int count, char** arguments) {
    if (count != 2 || !CASES.contains(arguments[1])) {
        std::puts("usage: test_art CASE");
        return 2;
    }
    return agrees<double>(CASES.at(arguments[1]), 1e-12) && agrees<float>(CASES.at(arguments[1]), 1e-5) ? 0 : 1;
}
