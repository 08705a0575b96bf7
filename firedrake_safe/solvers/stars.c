/* Block Gauss-Seidel on overlapping sets of unknowns, the stars, for a matrix in CSR form. */

#include "../_backend/c/types.h"

/* Copy each star's block, by rows. `places` is -1 for each unknown, before and after. */
void extract(int64_t stars, const petsc_int *firsts, const petsc_int *members, const petsc_int *starts,
             const petsc_int *columns, const scalar *entries, petsc_int *places, scalar *block)
{
    for (int64_t star = 0; star < stars; star++) {
        const petsc_int *rows = members + firsts[star], size = firsts[star + 1] - firsts[star];
        for (int i = 0; i < size; i++) places[rows[i]] = i;
        for (int i = 0; i < size; i++, block += size)
            for (petsc_int k = starts[rows[i]]; k < starts[rows[i] + 1]; k++)
                if (places[columns[k]] >= 0) block[places[columns[k]]] = entries[k];
        for (int i = 0; i < size; i++) places[rows[i]] = -1;
    }
}

/* Solve on each star in turn, forwards and then backwards. */
void sweep(int64_t stars, const petsc_int *firsts, const petsc_int *members, const petsc_int *starts,
           const petsc_int *columns, const scalar *entries, const int64_t *offsets, const scalar *inverses,
           const scalar *load, scalar *x)
{
    for (int64_t turn = 0; turn < 2 * stars; turn++) {
        const int64_t star = turn < stars ? turn : 2 * stars - 1 - turn;
        const petsc_int *rows = members + firsts[star], size = firsts[star + 1] - firsts[star];
        const scalar *inverse = inverses + offsets[star];
        scalar residual[size + 1];
        for (int i = 0; i < size; i++) {
            scalar rest = load[rows[i]];
            for (petsc_int k = starts[rows[i]]; k < starts[rows[i] + 1]; k++) rest -= entries[k] * x[columns[k]];
            residual[i] = rest;
        }
        for (int i = 0; i < size; i++, inverse += size) {
            scalar change = 0;
            for (int j = 0; j < size; j++) change += inverse[j] * residual[j];
            x[rows[i]] += change;
        }
    }
}
