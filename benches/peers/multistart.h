// What the multistarts by NLopt's SLSQP share.
#pragma once

#include <nlopt.h>
#include <stdint.h>

#include "fast.h"

// The violation that a hit may have, for each of up to five constraints.
static const double FEASIBLE[] = {1e-7, 1e-7, 1e-7, 1e-7, 1e-7};

// Solves from each row of `values`, in place, and destroys `solver`. `box` holds the lower bounds,
// then the upper. A failed solve needs no handling: the caller judges the point where it ended.
static void multistart(nlopt_opt solver, const double* box, int64_t starts, double tolerance,
                       double* values) {
  const unsigned n = nlopt_get_dimension(solver), mode = flush_subnormals();
  nlopt_set_lower_bounds(solver, box);
  nlopt_set_upper_bounds(solver, box + n);
  nlopt_set_ftol_rel(solver, tolerance);
  nlopt_set_maxeval(solver, 300);
  for (int64_t k = 0; k < starts; ++k) {
    double cost;
    nlopt_optimize(solver, values + k * n, &cost);
  }
  nlopt_destroy(solver);
  restore_subnormals(mode);
}
