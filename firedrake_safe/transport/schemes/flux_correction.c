/* The correction (I − Π_w)(θ ∧ ω) on the reference simplex, w = exp(−θ·X), for each monomial ω of top degree.
 * correction_tables.py explains the method, and defines the tables and the names in capitals. */
#include <complex.h>

/* The derivative in one input comes from a step along the imaginary axis, which does not cancel. */
#if DERIVATIVE < 0
typedef double scalar;
#define RESULT(x) (x)
#define INPUT(i) inputs[i]
#else
typedef double complex scalar;
#define RESULT(x) (cimag(x) * 0x1p+60)
#define INPUT(i) (inputs[i] + ((i) == DERIVATIVE) * 0x1p-60 * I)
#endif

#include "../../_backend/c/elimination.h"

/* The values of a Laplace transform along the contour. */
typedef struct { scalar re[NODES], im[NODES]; } transform;

/* The transforms of the tests times x^power exp(−drop x), divided by power!, for one direction. */
static inline void transform_tests(transform out[restrict STEPS][POWERS], scalar drop, const double *restrict z)
{
  transform pole;
  EACH(m, NODES) {
    const scalar re = z[m] + drop, norm = 1 / (re * re + z[NODES + m] * z[NODES + m]);
    pole.re[m] = re * norm;
    pole.im[m] = -z[NODES + m] * norm;
  }
  const scalar scale = -1 / (drop + SHIFT);
#pragma GCC unroll 16
  for (int step = 0; step < STEPS; step++)
#pragma GCC unroll 16
    for (int power = 0; power < POWERS; power++)
      EACH(m, NODES) {
        scalar re = step ? out[step - 1][power].re[m] : power == 0;
        scalar im = step ? out[step - 1][power].im[m] : 0;
        if (step % 2 == 0) {
          if (power) re += out[step][power - 1].re[m], im += out[step][power - 1].im[m];
          out[step][power].re[m] = re * pole.re[m] - im * pole.im[m];
          out[step][power].im[m] = re * pole.im[m] + im * pole.re[m];
        } else {
          const scalar lower_re = power ? out[step - 1][power - 1].re[m] : 0;
          const scalar lower_im = power ? out[step - 1][power - 1].im[m] : 0;
          out[step][power].re[m] = scale * (re * (z[m] - SHIFT) - im * z[NODES + m] - lower_re);
          out[step][power].im[m] = scale * (re * z[NODES + m] + im * (z[m] - SHIFT) - lower_im);
        }
      }
}

/* Invert the product of `count` transforms at 1, which integrates over a face. */
static inline scalar integrate(const transform *restrict all, const int *restrict factors, int count,
                               const double *restrict weights)
{
  transform product;
  EACH(m, NODES) product.re[m] = weights[m], product.im[m] = weights[NODES + m];
  for (int j = 0; j < count; j++) {
    const transform *factor = all + factors[j];
    EACH(m, NODES) {
      const scalar re = product.re[m], im = product.im[m];
      product.re[m] = re * factor->re[m] - im * factor->im[m];
      product.im[m] = re * factor->im[m] + im * factor->re[m];
    }
  }
  scalar sum = 0;
  EACH(m, NODES) sum += product.re[m];
  return sum;
}

/* inputs holds θ for the weight, the factor by which θ in the wedge product is larger, and the
 * multiple of top_modes to add. */
static void flux_correction_kernel(double *restrict out, const double *restrict inputs, const double *restrict contour,
                             const int *restrict terms, const double *restrict traces, const int *restrict blocks,
                             const double *restrict wedges, const double *restrict values,
                             const double *restrict top_modes)
{
  scalar levels[DIMENSION + 1] = {0}, sorted[DIMENSION + 1];
  for (int i = 0; i < DIMENSION; i++) levels[i + 1] = INPUT(i);
  int ordering = 0;
  for (int i = 0; i <= DIMENSION; i++) {
    int later_and_lower = 0, earlier_and_not_higher = 0;
    for (int j = 0; j < i; j++) earlier_and_not_higher += creal(levels[j]) <= creal(levels[i]);
    for (int j = i + 1; j <= DIMENSION; j++) later_and_lower += creal(levels[j]) < creal(levels[i]);
    sorted[earlier_and_not_higher + later_and_lower] = levels[i];
    ordering = ordering * (DIMENSION + 1 - i) + later_and_lower;
  }

  transform tests[DIMENSION * (DIMENSION + 1) / 2][STEPS][POWERS];
  for (int i = 0, edge = 0; i < DIMENSION; i++)
    for (int j = i + 1; j <= DIMENSION; j++) transform_tests(tests[edge++], sorted[j] - sorted[i], contour);

  scalar system[ROWS][COLUMNS] = {{0}};
  for (int t = 0; t < TERMS; t++) {
    const int *term = terms + t * (DIMENSION + 4);
    const scalar moment = term[2] * integrate(&tests[0][0][0], term + 4, term[3], contour + 2 * NODES);
    const double *trace = traces + term[1] * COLUMNS;
    EACH(j, COLUMNS) system[term[0]][j] += moment * trace[j];
  }
  eliminate(ROWS, COLUMNS, system, blocks, 0);

  wedges += ordering * DIMENSION * TARGETS * TOP;
  values += ordering * COLUMNS * VALUES;
  for (int target = 0; target < TARGETS; target++) {
    scalar combination[COLUMNS] = {0}, *top = combination + ROWS, result[VALUES];
    EACH(v, VALUES) result[v] = INPUT(DIMENSION + 1) * top_modes[target * VALUES + v];
    for (int i = 0; i < DIMENSION; i++)
      EACH(j, TOP)
        top[j] += INPUT(DIMENSION) * levels[i + 1] * wedges[(i * TARGETS + target) * TOP + j];
    for (int i = 0; i < ROWS; i++) {
      scalar sum = 0;
      EACH(j, TOP) sum += system[i][ROWS + j] * top[j];
      combination[i] = -sum;
    }
    for (int j = 0; j < ROWS + TOP; j++)
      EACH(v, VALUES) result[v] += combination[j] * values[j * VALUES + v];
    for (int point = 0; point < POINTS; point++)
      for (int c = 0; c < COMPONENTS; c++)
        out[(point * TARGETS + target) * COMPONENTS + c] = RESULT(result[point * COMPONENTS + c]);
  }
}
