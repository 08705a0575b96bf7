/* The extremes over the neighbours of each node, or of the chosen ones. The others keep their values. */

#include "../../_backend/c/types.h"

void extremes(int64_t nodes, const int64_t *starts, const int32_t *neighbours, const int8_t *chosen,
              const double *low, const double *high, double *least, double *greatest)
{
    for (int64_t i = 0; i < nodes; i++) {
        double below = low[i], above = high[i];
        const int64_t end = !chosen || chosen[i] ? starts[i + 1] : 0;
        for (int64_t k = starts[i]; k < end; k++)
            below = fmin(below, low[neighbours[k]]), above = fmax(above, high[neighbours[k]]);
        least[i] = below, greatest[i] = above;
    }
}

/* Share the gradient in an extreme among the neighbours that attain it, so that their order does not matter. */
void undo_extreme(int64_t nodes, const int64_t *starts, const int32_t *neighbours, const double *values,
                  const double *extreme, const double *d_extreme, double *d_values)
{
    for (int64_t i = 0; i < nodes; i++) {
        if (d_extreme[i] == 0)
            continue;
        int ties = 0;
        for (int64_t k = starts[i]; k < starts[i + 1]; k++)
            ties += values[neighbours[k]] == extreme[i];
        for (int64_t k = starts[i]; k < starts[i + 1]; k++)
            if (values[neighbours[k]] == extreme[i])
                d_values[neighbours[k]] += d_extreme[i] / ties;
    }
}
