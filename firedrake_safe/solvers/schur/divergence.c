/* The divergence C, which is signs[cell] times one table[rows][columns] in every cell, and C M⁻¹ Cᵀ. */

#include "../../_backend/c/types.h"

/* Add Cᵀ p to x. */
void transposed(int64_t cells, int64_t rows, int64_t columns, const double *table, const double *signs,
                const int32_t *pressures, const int32_t *members, const double *p, double *x)
{
    double local[columns];
    for (int64_t cell = 0; cell < cells; cell++, pressures += rows, members += columns) {
        memset(local, 0, sizeof local);
        for (int i = 0; i < rows; i++) {
            const double value = signs[cell] * p[pressures[i]];
            for (int j = 0; j < columns; j++)
                local[j] += value * table[i * columns + j];
        }
        for (int j = 0; j < columns; j++)
            x[members[j]] += local[j];
    }
}

/* Set p to C x. */
void product(int64_t cells, int64_t rows, int64_t columns, const double *table, const double *signs,
             const int32_t *pressures, const int32_t *members, double *p, const double *x)
{
    double local[columns];
    for (int64_t cell = 0; cell < cells; cell++, pressures += rows, members += columns) {
        for (int j = 0; j < columns; j++)
            local[j] = x[members[j]];
        for (int i = 0; i < rows; i++) {
            double sum = 0;
            for (int j = 0; j < columns; j++)
                sum += table[i * columns + j] * local[j];
            p[pressures[i]] = signs[cell] * sum;
        }
    }
}
