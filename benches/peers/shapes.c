// The four fits of `constrained_workloads.py`, by NLopt's SLSQP, from many starts.
//
// Each `row` function gives the model at one x and writes its derivatives. It is inlined into one
// vector loop that sums the cost and its gradient.

#include <nlopt.h>
#include <stdint.h>
#include <string.h>

#include "fast.h"
#include "multistart.h"

enum { MOST_PARAMETERS = 9 };

// SLSQP asks for a gradient where it last asked for the cost alone, so the last point is kept.
typedef struct {
  const double *x, *y;
  double point[MOST_PARAMETERS], gradient[MOST_PARAMETERS], cost;
  int64_t evaluations;
} Curve;

typedef double Row(double x, const double* p, double* derivatives);

static inline __attribute__((always_inline)) double objective(Row* row, int n, int rows,
                                                              const double* at, double* gradient,
                                                              Curve* curve) {
  if (curve->evaluations == 0 || memcmp(curve->point, at, n * sizeof *at) != 0) {
    double p[MOST_PARAMETERS], sums[MOST_PARAMETERS] = {0}, squares = 0;
    memcpy(p, at, n * sizeof *p);
    for (int i = 0; i < rows; ++i) {
      double derivatives[MOST_PARAMETERS];
      const double r = row(curve->x[i], p, derivatives) - curve->y[i];
      squares += r * r;
#pragma GCC unroll 9
      for (int j = 0; j < n; ++j) sums[j] += r * derivatives[j];
    }
    memcpy(curve->point, at, n * sizeof *p);
    memcpy(curve->gradient, sums, n * sizeof *p);
    curve->cost = 0.5 * squares;
    ++curve->evaluations;
  }
  if (gradient) memcpy(gradient, curve->gradient, n * sizeof *gradient);
  return curve->cost;
}

// Defines `name`_slsqp from `name`_row, `name`_inequalities (which read c ≤ 0) and an equality or NULL.
#define PEER(name, n, rows, inequalities, equality)                                             \
  static double name##_cost(unsigned _, const double* p, double* gradient, void* curve) {       \
    return objective(name##_row, n, rows, p, gradient, curve);                                  \
  }                                                                                             \
  int64_t name##_slsqp(const double* x, const double* y, const double* box, int64_t starts,     \
                       double tolerance, double* values) {                                      \
    Curve curve = {.x = x, .y = y};                                                             \
    const nlopt_func equation = equality;                                                       \
    nlopt_opt solver = nlopt_create(NLOPT_LD_SLSQP, n);                                         \
    nlopt_set_min_objective(solver, name##_cost, &curve);                                       \
    nlopt_add_inequality_mconstraint(solver, inequalities, name##_inequalities, NULL, FEASIBLE); \
    if (equation) nlopt_add_equality_constraint(solver, equation, NULL, FEASIBLE[0]);           \
    multistart(solver, box, starts, tolerance, values);                                         \
    return curve.evaluations;                                                                   \
  }

// a·exp(−kx) + b·exp(−lx) + c

static inline double kinetics_row(double x, const double* p, double* d) {
  d[0] = exp(-p[1] * x), d[2] = exp(-p[3] * x), d[4] = 1;
  d[1] = -p[0] * x * d[0], d[3] = -p[2] * x * d[2];
  return p[0] * d[0] + p[2] * d[2] + p[4];
}

static void kinetics_inequalities(unsigned m, double* c, unsigned n, const double* p, double* rows,
                                  void* _) {
  c[0] = 2 * p[3] - p[1];
  if (rows) memcpy(rows, (double[]){0, -1, 0, 2, 0}, n * sizeof *rows);
}

static double kinetics_area(unsigned n, const double* p, double* gradient, void* _) {
  const double fast = 1 / p[1], slow = 1 / p[3];
  const double normal[] = {fast, -p[0] * fast * fast, slow, -p[2] * slow * slow, 0};
  if (gradient) memcpy(gradient, normal, sizeof normal);
  return p[0] * fast + p[2] * slow - 7;
}

PEER(kinetics, 5, 96, 1, kinetics_area)

// a + b(ρ(x − m) + √((x − m)² + s²))

static inline double smile_row(double x, const double* p, double* d) {
  const double offset = x - p[3], root = sqrt(offset * offset + p[4] * p[4]), share = p[1] / root;
  d[0] = 1, d[1] = p[2] * offset + root, d[2] = p[1] * offset;
  d[3] = -p[1] * p[2] - share * offset, d[4] = share * p[4];
  return p[0] + p[1] * d[1];
}

static void smile_inequalities(unsigned m, double* c, unsigned n, const double* p, double* rows,
                               void* _) {
  const double b = p[1], rho = p[2], s = p[4], root = sqrt(1 - rho * rho);
  c[0] = 0.04 - p[0] - b * s * root, c[1] = b * (1 - rho) - 0.55, c[2] = b * (1 + rho) - 0.55;
  const double normals[3][5] = {
      {-1, -s * root, b * s * rho / root, 0, -b * root}, {0, 1 - rho, -b}, {0, 1 + rho, b}};
  if (rows) memcpy(rows, normals, sizeof normals);
}

PEER(smile, 5, 48, 3, NULL)

// Σ aₖ / (1 + exp(rₖ(mₖ − x)))

static inline double steps_row(double x, const double* p, double* d) {
  double sum = 0;
#pragma GCC unroll 3
  for (int k = 0; k < 9; k += 3) {
    const double offset = p[k + 2] - x, share = 1 / (1 + exp(p[k + 1] * offset));
    const double slope = -p[k] * share * (1 - share);
    d[k] = share, d[k + 1] = slope * offset, d[k + 2] = slope * p[k + 1];
    sum += p[k] * share;
  }
  return sum;
}

static void steps_inequalities(unsigned m, double* c, unsigned n, const double* p, double* rows,
                               void* _) {
  if (rows) memset(rows, 0, m * n * sizeof *rows);
  for (int k = 0; k < 3; ++k) {
    c[k] = p[3 * k] * p[3 * k + 1] - 6;
    if (rows) rows[k * n + 3 * k] = p[3 * k + 1], rows[k * n + 3 * k + 1] = p[3 * k];
  }
  for (int k = 0; k < 2; ++k) {
    c[3 + k] = 1 + p[3 * k + 2] - p[3 * k + 5];
    if (rows) rows[(3 + k) * n + 3 * k + 2] = 1, rows[(3 + k) * n + 3 * k + 5] = -1;
  }
}

static double steps_height(unsigned n, const double* p, double* gradient, void* _) {
  if (gradient) memcpy(gradient, (double[]){1, 0, 0, 1, 0, 0, 1, 0, 0}, n * sizeof *gradient);
  return p[0] + p[3] + p[6] - 4;
}

PEER(steps, 9, 256, 5, steps_height)

// a / (1 + ((x − m)/w)²) + b / (1 + ((x − n)/v)²) + c

static inline double lines_row(double x, const double* p, double* d) {
  double sum = p[6];
#pragma GCC unroll 2
  for (int k = 0; k < 6; k += 3) {
    const double inverse = 1 / p[k + 2], u = (x - p[k + 1]) * inverse, shape = 1 / (1 + u * u);
    d[k] = shape, d[k + 1] = 2 * p[k] * inverse * u * shape * shape, d[k + 2] = d[k + 1] * u;
    sum += p[k] * shape;
  }
  d[6] = 1;
  return sum;
}

static void lines_inequalities(unsigned m, double* c, unsigned n, const double* p, double* rows,
                               void* _) {
  c[0] = 0.5 + p[1] - p[4];
  if (rows) memcpy(rows, (double[]){0, 1, 0, 0, -1, 0, 0}, n * sizeof *rows);
}

static double lines_ratio(unsigned n, const double* p, double* gradient, void* _) {
  const double normal[] = {p[2], 0, p[0], -2 * p[5], 0, -2 * p[3], 0};
  if (gradient) memcpy(gradient, normal, sizeof normal);
  return p[0] * p[2] - 2 * p[3] * p[5];
}

PEER(lines, 7, 192, 1, lines_ratio)
