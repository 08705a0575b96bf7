/* Dense blocks, stored by rows one after the other. Block b has the members starts[b] to starts[b + 1]. */

enum { NOT_LUMPED = 1, SINGULAR = 2 };

/* Add the share of each cell in the blocks of its points.
 *
 * shares[cell][point][n][n] is the form on the reference axes. The n functions dofs[point] do not vanish at the
 * point, and have the reference values directions[point] there. Member m has its row at entries[rows[m]], and
 * the column columns[m], which is negative if an essential condition fixes it. */
int add_shares(int64_t cells, int64_t points, int64_t n, const int32_t *dofs, const double *directions,
               const int32_t *by_cell, const int32_t *nodes, const scalar *shares, const int64_t *rows,
               const int32_t *columns, scalar *entries)
{
    for (int64_t cell = 0; cell < cells; cell++, by_cell += points * n)
        for (int p = 0; p < points; p++) {
            const scalar *share = shares + nodes[cell * points + p] * n * n;
            const double *direction = directions + p * n * n;
            for (int i = 0; i < n; i++) {
                const int32_t row = by_cell[dofs[p * n + i]];
                if (columns[row] < 0)
                    continue;
                scalar tested[3] = {0};
                for (int a = 0; a < n; a++)
                    for (int b = 0; b < n; b++)
                        tested[b] += direction[i * n + a] * share[a * n + b];
                for (int j = 0; j < n; j++) {
                    const int32_t column = columns[by_cell[dofs[p * n + j]]];
                    for (int b = 0; b < n && column >= 0; b++)
                        entries[rows[row] + column] += tested[b] * direction[j * n + b];
                }
            }
        }
    return 0;
}

/* Gauss-Jordan elimination in place, with partial pivoting. It skips zeros, so a diagonal block is cheap. */
static int eliminate(int n, scalar *a)
{
    int pivots[n];
    scalar row[n];
    for (int k = 0; k < n; k++) {
        int pivot = k;
        for (int i = k + 1; i < n; i++)
            if (fabs(a[i * n + k]) > fabs(a[pivot * n + k]))
                pivot = i;
        if (a[pivot * n + k] == 0)
            return SINGULAR;
        const scalar inverse = 1 / a[pivot * n + k];
        a[pivot * n + k] = 1;
        for (int j = 0; j < n; j++)
            row[j] = a[pivot * n + j] * inverse;
        if ((pivots[k] = pivot) != k)
            memcpy(a + pivot * n, a + k * n, sizeof row);
        for (int i = 0; i < n; i++) {
            const scalar factor = a[i * n + k];
            if (i == k || factor == 0)
                continue;
            for (int j = 0; j < n; j++)
                a[i * n + j] -= factor * row[j];
            a[i * n + k] = -factor * inverse;
        }
        memcpy(a + k * n, row, sizeof row);
    }
    for (int k = n - 1; k >= 0; k--)
        for (int i = 0; i < n && pivots[k] != k; i++) {
            const scalar kept = a[i * n + k];
            a[i * n + k] = a[i * n + pivots[k]];
            a[i * n + pivots[k]] = kept;
        }
    return 0;
}

/* Invert the blocks, which should take `probe` to `product`, and return their faults. `sizes` is work space. */
int invert(int64_t count, const int32_t *starts, scalar *a, const scalar *probe, const scalar *product,
           double largest_condition, double *sizes)
{
    int faults = 0;
    for (int64_t block = 0; block < count; block++) {
        const int first = starts[block], n = starts[block + 1] - first;
        for (int i = 0; i < n; i++) {
            scalar defect = product[first + i];
            double size = 0;
            for (int j = 0; j < n; j++) {
                defect -= a[i * n + j] * probe[first + j];
                size += sizes[j * n + i] = fabs(a[i * n + j]);
            }
            faults |= fabs(defect) > 1e-11 * size ? NOT_LUMPED : 0;
        }
        faults |= eliminate(n, a);
        /* This measure of the condition does not change when a row or a column is scaled. */
        for (int i = 0; i < n; i++) {
            double condition = 0;
            for (int j = 0; j < n; j++)
                condition += fabs(a[i * n + j]) * sizes[i * n + j];
            faults |= condition < largest_condition ? 0 : SINGULAR;
        }
        a += n * n;
    }
    return faults;
}

/* Multiply x in place by the blocks, or by their transposes. */
int multiply(int64_t count, const int32_t *starts, const scalar *a, int64_t transposed, scalar *x, scalar *copy)
{
    for (int64_t block = 0; block < count; block++) {
        const int n = starts[block + 1] - starts[block];
        const int down = transposed ? 1 : n, across = transposed ? n : 1;
        for (int i = 0; i < n; i++) {
            scalar sum = 0;
            for (int j = 0; j < n; j++)
                sum += a[i * down + j * across] * x[j];
            copy[i] = sum;
        }
        memcpy(x, copy, n * sizeof *x);
        a += n * n, x += n;
    }
    return 0;
}
