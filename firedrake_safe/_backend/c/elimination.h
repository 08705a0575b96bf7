/* Gauss-Jordan elimination, for the type `scalar`, which must be defined before this file. */

#include <complex.h>
#include <math.h>

/* GCC would unroll these short loops first, and then fail to vectorise them. */
#define EACH(i, count) _Pragma("GCC unroll 1") for (int i = 0; i < count; i++)
#define MAGNITUDE(x) (fabs(creal(x)) + fabs(cimag(x)))

/* Turn the columns after the first `rows` into the solutions, and say whether a pivot was zero. Zeros are skipped.
 *
 * `blocks` is null, or has for each row the first and the end of its block in a block lower triangular matrix.
 * If `pivots` is null, the rows may differ in scale. If not, the pivots are the largest entries, their rows are
 * listed there, and the first columns become those of the inverse, with the same swaps.
 * Inlining lets the compiler use the sizes and drop the choices. */
static inline __attribute__((always_inline)) int eliminate(int rows, int columns, scalar a[restrict][columns],
                                                           const int *restrict blocks, int *restrict pivots)
{
    int singular = 0;
    scalar row[columns];
    for (int k = 0; k < rows; k++) {
        const int first = blocks ? blocks[2 * k] : 0, end = blocks ? blocks[2 * k + 1] : rows;
        int pivot = k;
        double best = -1;
        for (int i = k; i < end; i++) {
            double size = pivots ? 1 : 0;
            for (int j = k; j < end && !pivots; j++) size += MAGNITUDE(a[i][j]);
            const double share = MAGNITUDE(a[i][k]) / size;
            if (share > best) best = share, pivot = i;
        }
        singular |= a[pivot][k] == 0;
        const scalar inverse = 1 / a[pivot][k];
        if (pivots) pivots[k] = pivot, a[pivot][k] = 1;
        EACH(j, columns) row[j] = a[pivot][j] * inverse;
        if (pivot != k)
            EACH(j, columns) a[pivot][j] = a[k][j];
        for (int i = first; i < rows; i++) {
            const scalar factor = a[i][k];
            if (i == k || factor == 0) continue;
            EACH(j, columns) a[i][j] -= factor * row[j];
            if (pivots) a[i][k] = -factor * inverse;
        }
        EACH(j, columns) a[k][j] = row[j];
    }
    return singular;
}

/* Invert a matrix in place, and say whether a pivot was zero. */
static inline int invert_in_place(int n, scalar a[restrict][n])
{
    int pivots[n];
    const int singular = eliminate(n, n, a, 0, pivots);
    for (int k = n - 1; k >= 0; k--)
        for (int i = 0; i < n && pivots[k] != k; i++) {
            const scalar kept = a[i][k];
            a[i][k] = a[i][pivots[k]];
            a[i][pivots[k]] = kept;
        }
    return singular;
}
