/* ART and MART on a CSR matrix, as one would write them in C. They return the norm of the last residual. */
#include <math.h>
#include <stdint.h>
#include <stdlib.h>

static double residual_norm(int64_t rows, const int32_t *restrict starts, const int32_t *restrict columns,
                            const double *restrict values, const double *restrict b, const double *restrict x) {
    double squares = 0;
    for (int64_t row = 0; row < rows; row++) {
        double residual = b[row];
        for (int32_t j = starts[row]; j < starts[row + 1]; j++) residual -= values[j] * x[columns[j]];
        squares += residual * residual;
    }
    return sqrt(squares);
}

double plain_art(int64_t rows, const int32_t *restrict starts, const int32_t *restrict columns,
                 const double *restrict values, const double *restrict b, const int64_t *restrict order,
                 int64_t sweeps, double relaxation, double *restrict x) {
    double *gains = malloc(rows * sizeof *gains);
    for (int64_t row = 0; row < rows; row++) {
        double norm = 0;
        for (int32_t j = starts[row]; j < starts[row + 1]; j++) norm += values[j] * values[j];
        gains[row] = norm > 0 ? relaxation / norm : 0;
    }
    for (int64_t sweep = 0; sweep < sweeps; sweep++) {
        for (int64_t place = 0; place < rows; place++) {
            const int64_t row = order[place];
            double product = 0;
            for (int32_t j = starts[row]; j < starts[row + 1]; j++) product += values[j] * x[columns[j]];
            const double step = (b[row] - product) * gains[row];
            for (int32_t j = starts[row]; j < starts[row + 1]; j++) x[columns[j]] += step * values[j];
        }
    }
    free(gains);
    return residual_norm(rows, starts, columns, values, b, x);
}

double plain_mart(int64_t rows, const int32_t *restrict starts, const int32_t *restrict columns,
                  const double *restrict values, const double *restrict b, const int64_t *restrict order,
                  int64_t sweeps, double relaxation, double *restrict x) {
    double *gains = malloc(rows * sizeof *gains);
    for (int64_t row = 0; row < rows; row++) {
        double most = 0;
        for (int32_t j = starts[row]; j < starts[row + 1]; j++) most = fmax(most, values[j]);
        gains[row] = most > 0 ? relaxation / most : 0;
    }
    for (int64_t sweep = 0; sweep < sweeps; sweep++) {
        for (int64_t place = 0; place < rows; place++) {
            const int64_t row = order[place];
            double product = 0;
            for (int32_t j = starts[row]; j < starts[row + 1]; j++) product += values[j] * x[columns[j]];
            const double step = log(b[row] / product) * gains[row];
            for (int32_t j = starts[row]; j < starts[row + 1]; j++) x[columns[j]] *= exp(step * values[j]);
        }
    }
    free(gains);
    return residual_norm(rows, starts, columns, values, b, x);
}
