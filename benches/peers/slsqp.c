// `mixture` and `hs57` by NLopt's SLSQP, from many starts.

#include <nlopt.h>
#include <stdint.h>
#include <string.h>

#include "fast.h"
#include "multistart.h"

enum { MIXTURE_ROWS = 256, PEAKS = 3, HS57_ROWS = 44, HS57_PADDED = 48 };

// SLSQP asks for a gradient where it last asked for the cost alone, so an objective keeps its
// exponentials and residuals from one call to the next.
typedef struct {
  _Alignas(64) double x[MIXTURE_ROWS], y[MIXTURE_ROWS], residuals[MIXTURE_ROWS];
  _Alignas(64) double exponentials[PEAKS][MIXTURE_ROWS];
  double point[3 * PEAKS], cost;
  int64_t evaluations;
} Data;

static int moves(Data* data, unsigned n, const double* p) {
  if (data->evaluations > 0 && memcmp(data->point, p, n * sizeof *p) == 0) return 0;
  memcpy(data->point, p, n * sizeof *p);
  ++data->evaluations;
  return 1;
}

static double mixture_cost(unsigned n, const double* p, double* gradient, void* context) {
  Data* restrict data = context;
  if (moves(data, n, p)) {
    for (int k = 0; k < PEAKS; ++k) {
      const double centre = p[3 * k + 1], rate = -0.5 / (p[3 * k + 2] * p[3 * k + 2]);
      for (int i = 0; i < MIXTURE_ROWS; ++i) {
        const double offset = data->x[i] - centre;
        data->exponentials[k][i] = vector_exp(rate * offset * offset);
      }
    }
    double squares = 0;
    for (int i = 0; i < MIXTURE_ROWS; ++i) {
      double r = -data->y[i];
      for (int k = 0; k < PEAKS; ++k) r += p[3 * k] * data->exponentials[k][i];
      data->residuals[i] = r;
      squares += r * r;
    }
    data->cost = 0.5 * squares;
  }
  for (int k = 0; gradient && k < PEAKS; ++k) {
    const double a = p[3 * k], centre = p[3 * k + 1], inverse = 1 / p[3 * k + 2];
    double zeroth = 0, first = 0, second = 0;  // moments of r·exp about the centre
    for (int i = 0; i < MIXTURE_ROWS; ++i) {
      const double offset = data->x[i] - centre;
      const double weight = data->residuals[i] * data->exponentials[k][i];
      zeroth += weight;
      first += weight * offset;
      second += weight * offset * offset;
    }
    gradient[3 * k] = zeroth;
    gradient[3 * k + 1] = a * inverse * inverse * first;
    gradient[3 * k + 2] = a * inverse * inverse * inverse * second;
  }
  return data->cost;
}

// NLopt's inequalities read c ≤ 0.
static void mixture_gaps(unsigned m, double* c, unsigned n, const double* p, double* rows, void* _) {
  if (rows) memset(rows, 0, m * n * sizeof *rows);
  for (int k = 0; k < PEAKS - 1; ++k) {
    c[k] = 0.5 + p[3 * k + 1] - p[3 * k + 4];
    if (rows) rows[k * n + 3 * k + 1] = 1, rows[k * n + 3 * k + 4] = -1;
  }
}

static double mixture_area(unsigned n, const double* p, double* gradient, void* _) {
  for (int k = 0; gradient && k < PEAKS; ++k) {
    gradient[3 * k] = p[3 * k + 2];
    gradient[3 * k + 1] = 0;
    gradient[3 * k + 2] = p[3 * k];
  }
  return p[0] * p[2] + p[3] * p[5] + p[6] * p[8] - 2.08;
}

// The rows are padded to whole vectors with (8, 0.49), which every curve passes through.
static double hs57_cost(unsigned n, const double* p, double* gradient, void* context) {
  Data* restrict data = context;
  const double a = p[0], b = p[1];
  double* decay = data->exponentials[0];
  if (moves(data, n, p)) {
    double squares = 0;
    for (int i = 0; i < HS57_PADDED; ++i) decay[i] = exp(b * (8 - data->x[i]));
    for (int i = 0; i < HS57_PADDED; ++i) {
      data->residuals[i] = a + (0.49 - a) * decay[i] - data->y[i];
      squares += data->residuals[i] * data->residuals[i];
    }
    data->cost = 0.5 * squares;
  }
  if (gradient) {
    double by_a = 0, by_b = 0;
    for (int i = 0; i < HS57_PADDED; ++i) {
      by_a += data->residuals[i] * (1 - decay[i]);
      by_b += data->residuals[i] * decay[i] * (8 - data->x[i]);
    }
    gradient[0] = by_a;
    gradient[1] = (0.49 - a) * by_b;
  }
  return data->cost;
}

static void hs57_limits(unsigned m, double* c, unsigned n, const double* p, double* rows, void* _) {
  c[0] = 1 - p[0] - p[1];
  c[1] = 0.09 - (0.49 - p[0]) * p[1];
  if (rows) rows[0] = -1, rows[1] = -1, rows[2] = p[1], rows[3] = p[0] - 0.49;
}

int64_t mixture_slsqp(const double* x, const double* y, const double* box, int64_t starts,
                      double tolerance, double* values) {
  Data data = {0};
  memcpy(data.x, x, sizeof data.x);
  memcpy(data.y, y, sizeof data.y);
  nlopt_opt solver = nlopt_create(NLOPT_LD_SLSQP, 3 * PEAKS);
  nlopt_set_min_objective(solver, mixture_cost, &data);
  nlopt_add_inequality_mconstraint(solver, PEAKS - 1, mixture_gaps, NULL, FEASIBLE);
  nlopt_add_equality_constraint(solver, mixture_area, NULL, FEASIBLE[0]);
  multistart(solver, box, starts, tolerance, values);
  return data.evaluations;
}

int64_t hs57_slsqp(const double* x, const double* y, const double* box, int64_t starts,
                   double tolerance, double* values) {
  Data data = {0};
  for (int i = 0; i < HS57_PADDED; ++i) {
    data.x[i] = i < HS57_ROWS ? x[i] : 8;
    data.y[i] = i < HS57_ROWS ? y[i] : 0.49;
  }
  nlopt_opt solver = nlopt_create(NLOPT_LD_SLSQP, 2);
  nlopt_set_min_objective(solver, hs57_cost, &data);
  nlopt_add_inequality_mconstraint(solver, 2, hs57_limits, NULL, FEASIBLE);
  multistart(solver, box, starts, tolerance, values);
  return data.evaluations;
}
