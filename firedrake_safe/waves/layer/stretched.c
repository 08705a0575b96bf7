/* W for a perfectly matched layer: what stretching axis i by s_i = 1 + σ_i / (∂/∂t + α) adds to a term.

   A component is divided by the s_i of the axes along which it is integrated, spans[component][i], then meets
   the coefficient, and is then multiplied by the other s_i. Each s_i is an ordinary differential equation with one
   number of memory, stepped by the implicit midpoint rule.

   The macros are those of cells.h, the sizes WEIGHTS, POINTS, COMPONENTS and AXES, the table SPANS, and the
   number of TIME_DERIVATIVES in the term. */

#include "../matrix_free/cells.h"

static const int spans[COMPONENTS][AXES] = SPANS;

typedef struct {
    lanes piola[COMPONENTS][COMPONENTS], coefficient[COMPONENTS][COMPONENTS], sigma[AXES];
} Point;

#define EACH(i, count) _Pragma("GCC unroll 3") for (int i = 0; i < count; i++)

INLINE void filter(const Point *point, const lanes *inverse, double kept, double gain, const lanes *in,
                   lanes (*memory)[AXES], const int advance, lanes *out) {
    lanes x[COMPONENTS];
    EACH(c, COMPONENTS) {
        x[c] = in[c];
        EACH(i, AXES) if (spans[c][i]) {
            x[c] = (x[c] - point->sigma[i] * (kept * memory[c][i])) * inverse[i];
            if (advance) memory[c][i] = (2 * kept - 1) * memory[c][i] + 2 * gain * x[c];
        }
    }
    EACH(c, COMPONENTS) {
        lanes y = {0};
        EACH(d, COMPONENTS) y += point->coefficient[c][d] * x[d];
        EACH(i, AXES) if (!spans[c][i]) {
            const lanes middle = kept * memory[c][i] + gain * y;
            if (advance) memory[c][i] = 2 * middle - memory[c][i];
            y += point->sigma[i] * middle;
        }
        out[c] = y;
    }
}

INLINE void weigh(const lanes *restrict weights, const lanes *restrict values, lanes *restrict dual_values,
                  double dt, double shift, lanes (*memory)[COMPONENTS][AXES]) {
    const double kept = 1 / (1 + shift * dt / 2), gain = kept * dt / 2, rate = 1 / dt;
    for (int p = 0; p < POINTS; p++) {
        const Point *point = (const Point *)weights + p;
        lanes x[COMPONENTS] = {0}, inverse[AXES], y[COMPONENTS], z[COMPONENTS];
        EACH(i, AXES) inverse[i] = 1 / (1 + gain * point->sigma[i]);
        EACH(c, COMPONENTS) EACH(d, COMPONENTS) x[c] += point->piola[c][d] * values[d * POINTS + p];
        filter(point, inverse, kept, gain, x, memory[p], 1, y);
#if TIME_DERIVATIVES == 2
        /* The input is the rate. What its change brings is in the blocks; this is what that of the memory brings. */
        filter(point, inverse, kept, gain, x, memory[p], 0, z);
        EACH(c, COMPONENTS) z[c] = (z[c] - y[c]) * rate;
#elif TIME_DERIVATIVES == 1
        /* The mean of the outputs at both ends of the step, less what the blocks have: the part without memory. */
        (void)rate;
        lanes none[COMPONENTS][AXES] = {0}, at_once[COMPONENTS];
        filter(point, inverse, kept, gain, x, memory[p], 0, z);
        filter(point, inverse, kept, gain, x, none, 0, at_once);
        EACH(c, COMPONENTS) z[c] = (z[c] + y[c]) / 2 - at_once[c];
#else
        /* The stiffness has added the term without stretching. */
        (void)rate;
        EACH(c, COMPONENTS) {
            z[c] = y[c];
            EACH(d, COMPONENTS) z[c] -= point->coefficient[c][d] * x[d];
        }
#endif
        EACH(d, COMPONENTS) {
            lanes total = {0};
            EACH(c, COMPONENTS) total += point->piola[c][d] * z[c];
            dual_values[d * POINTS + p] = total;
        }
    }
}

/* Add Dᵀ W D u to the force, and advance the memory. The shift is α. */
void add_cells(const int32_t (*restrict numbers)[RUNS][4], const lanes (*restrict weights)[WEIGHTS],
               lanes (*restrict memory)[POINTS][COMPONENTS][AXES], double shift, const double *restrict u,
               double *restrict force, int64_t first, int64_t end, double dt) {
    for (int64_t batch = first; batch < end; batch++) {
        lanes values[VALUES], dual_values[VALUES];
        read_values(numbers[batch], u, values);
        weigh(weights[batch], values, dual_values, dt, shift, memory[batch]);
        add_force(numbers[batch], dual_values, force);
    }
}
