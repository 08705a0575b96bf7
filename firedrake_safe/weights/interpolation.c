/* The degrees of freedom of the interpolant with weighted moments, on one cell.
 * interpolation_tables.py explains the method, and defines the tables and the names in capitals. */
typedef double scalar;
#include "../_backend/c/elimination.h"

static inline void multiply(double *restrict out, const double *restrict matrix, const double *restrict vector,
                            int rows, int columns)
{
  for (int i = 0; i < rows; i++) {
    double sum = 0;
    for (int j = 0; j < columns; j++) sum += matrix[i * columns + j] * vector[j];
    out[i] = sum;
  }
}

/* The first `count` monomials at a point. Each is an earlier one times a coordinate. */
static inline void monomials(double *restrict out, const double *restrict x, const int *restrict parents, int count)
{
  out[0] = 1;
  for (int i = 1; i < count; i++) out[i] = out[parents[2 * i]] * x[parents[2 * i + 1]];
}

/* samples holds log w and then the components of the form, at each sample point. */
static void interpolation_kernel(double *restrict dofs, const double *restrict samples, const double *restrict to_modes,
                            const double *restrict to_monomials, const double *restrict basis_modes,
                            const double *restrict projection, const int *restrict parents,
                            const int *restrict faces, const double *restrict traces, const double *restrict tests,
                            const double *restrict gauss)
{
  /* Start from the L2 projection, and keep the remaining error as a polynomial about the centre. */
  double modes[COMPONENTS + 1][MODES], logarithm[MODES], error[COMPONENTS][MODES];
  double basis[DOFS][COMPONENTS][LOW_MODES], values[MODES];
  for (int c = 0; c <= COMPONENTS; c++) {
    for (int i = 0; i < MODES; i++) values[i] = samples[i * (COMPONENTS + 1) + c] - (c ? 0 : samples[0]);
    multiply(modes[c], to_modes, values, MODES, MODES);
  }
  for (int i = 0; i < DOFS; i++) {
    dofs[i] = 0;
    for (int c = 0; c < COMPONENTS; c++)
      for (int j = 0; j < LOW_MODES; j++) dofs[i] += projection[(i * COMPONENTS + c) * LOW_MODES + j] * modes[c + 1][j];
  }
  for (int i = 0; i < DOFS; i++)
    for (int c = 0; c < COMPONENTS; c++) {
      const double *own = basis_modes + (i * COMPONENTS + c) * LOW_MODES;
      for (int j = 0; j < LOW_MODES; j++) {
        modes[c + 1][j] -= dofs[i] * own[j];
        multiply(&basis[i][c][j], to_monomials + j * MODES, own, 1, LOW_MODES);
      }
    }
  multiply(logarithm, to_monomials, modes[0], MODES, MODES);
  for (int c = 0; c < COMPONENTS; c++) multiply(error[c], to_monomials, modes[c + 1], MODES, MODES);

  double levels[DIMENSION + 1], x[DIMENSION], bend = 0;
  for (int v = 0; v <= DIMENSION; v++) {
    for (int i = 0; i < DIMENSION; i++) x[i] = (v == i + 1) - CENTRE;
    monomials(values, x, parents, MODES);
    multiply(levels + v, logarithm, values, 1, MODES);
  }
  /* Beyond degree 1, each mode is at most 1 in size. */
  for (int j = DIMENSION + 1; j < MODES; j++) bend += fabs(modes[0][j]);
  int ordering = 0;
  for (int i = 0; i <= DIMENSION; i++) {
    int later_and_heavier = 0;
    for (int j = i + 1; j <= DIMENSION; j++) later_and_heavier += levels[j] > levels[i];
    ordering = ordering * (DIMENSION + 1 - i) + later_and_heavier;
  }

  for (int f = ordering * FACES; f < (ordering + 1) * FACES; f++) {
    const int *face = faces + f * (DIMENSION + MOST_TESTS + 4), *vertices = face + 3, *own = face + DIMENSION + 4;
    const int dimension = face[0], size = face[1], test_monomials = face[2];
    const double *trace = traces + f * COMPONENTS * COMPONENTS;
    const double *face_tests = tests + dimension * MOST_TESTS * COMPONENTS * LOW_MODES;
    const double drop = levels[vertices[0]] - levels[vertices[dimension]];
    const double damping = drop > STEEPEST ? STEEPEST / drop : 1, reach = NEGLIGIBLE + 4 * damping * bend;
    const int count = fmin(MOST_POINTS, FEWEST_POINTS + 3 * sqrt(fmin(drop, reach)) + 6 * sqrt(damping * bend));
    const double *nodes = gauss + count * 2 * MOST_POINTS, *weights = nodes + MOST_POINTS;

    double system[MOST_TESTS][MOST_TESTS + 1] = {{0}};
    for (int point = 0, points = lround(pow(count, dimension)); point < points; point++) {
      double y[DIMENSION] = {0}, left = 1, weight = 1;
      for (int j = dimension - 1, rest = point; j >= 0; j--, rest /= count) {
        const double slope = damping * (levels[vertices[0]] - levels[vertices[j + 1]]);
        const double length = slope * left > reach ? reach / slope : left;
        y[j] = length * nodes[rest % count];
        weight *= length * weights[rest % count];
        left -= y[j];
      }
      for (int i = 0; i < DIMENSION; i++) {
        x[i] = left * (vertices[0] == i + 1) - CENTRE;
        for (int j = 0; j < dimension; j++) x[i] += y[j] * (vertices[j + 1] == i + 1);
      }
      double level, at_point[MOST_TESTS + 1][COMPONENTS], local[LOW_MODES], test[COMPONENTS], pulled[COMPONENTS];
      monomials(values, x, parents, MODES);
      multiply(&level, logarithm, values, 1, MODES);
      weight *= exp(damping * (level - levels[vertices[0]]));
      multiply(at_point[size], &error[0][0], values, COMPONENTS, MODES);
      for (int j = 0; j < size; j++) multiply(at_point[j], &basis[own[j]][0][0], values, COMPONENTS, LOW_MODES);

      monomials(local, y, parents, LOW_MODES);
      for (int i = 0; i < size; i++) {
        for (int c = 0; c < COMPONENTS; c++)
          multiply(test + c, face_tests + (i * COMPONENTS + c) * LOW_MODES, local, 1, test_monomials);
        multiply(pulled, trace, test, COMPONENTS, COMPONENTS);
        for (int j = 0; j <= size; j++)
          for (int c = 0; c < COMPONENTS; c++) system[i][j] += weight * pulled[c] * at_point[j][c];
      }
    }
    eliminate(size, MOST_TESTS + 1, system, 0, 0);
    for (int j = 0; j < size; j++) {
      dofs[own[j]] += system[j][size];
      for (int c = 0; c < COMPONENTS; c++)
        for (int i = 0; i < LOW_MODES; i++) error[c][i] -= system[j][size] * basis[own[j]][c][i];
    }
  }
}
