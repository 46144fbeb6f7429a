// `peaks`, a·exp(−½((x−m)/s)²) + c, by Ceres TinySolver and by cminpack's lmder1.

// Eigen then forms JᵀJ by inlined dot products, not by its kernel for large matrices, which takes
// a third off TinySolver's time.
#define EIGEN_CACHEFRIENDLY_PRODUCT_THRESHOLD 128

#include <ceres/tiny_solver.h>
#include <cminpack.h>

#include <algorithm>
#include <cstdint>

#include "fast.h"

namespace {

constexpr int M = 64, N = 4;

// Both solvers ask for the Jacobian where they last asked for residuals, so the exponentials
// are kept from one call to the next.
class Peak {
 public:
  using Scalar = double;
  enum { NUM_RESIDUALS = M, NUM_PARAMETERS = N };

  explicit Peak(const double* x) { std::copy_n(x, M, x_); }

  // Each curve is an independent fit: nothing is kept from the last one.
  void set_curve(const double* y) {
    y_ = y;
    width_ = 0;
  }

  bool operator()(const double* p, double* residuals, double* jacobian) const {
    if (residuals) write_residuals(p, residuals);
    if (jacobian) write_jacobian(p, jacobian);
    return true;
  }

  int64_t evaluations() const { return evaluations_; }

 private:
  void move_to(double centre, double width) const {
    if (centre == centre_ && width == width_) return;
    centre_ = centre;
    width_ = width;
    ++evaluations_;
    const double inverse = 1 / width;
    for (int i = 0; i < M; ++i) {
      z_[i] = (x_[i] - centre) * inverse;
      bell_[i] = vector_exp(-0.5 * z_[i] * z_[i]);
    }
  }

  void write_residuals(const double* p, double* __restrict residuals) const {
    move_to(p[1], p[2]);
    const double a = p[0], c = p[3];
    for (int i = 0; i < M; ++i) residuals[i] = a * bell_[i] + c - y_[i];
  }

  void write_jacobian(const double* p, double* __restrict columns) const {
    move_to(p[1], p[2]);
    const double slope = p[0] / p[2];
    for (int i = 0; i < M; ++i) {
      const double by_centre = slope * bell_[i] * z_[i];
      columns[i] = bell_[i];
      columns[M + i] = by_centre;
      columns[2 * M + i] = by_centre * z_[i];
      columns[3 * M + i] = 1;
    }
  }

  alignas(64) double x_[M];
  alignas(64) mutable double z_[M];
  alignas(64) mutable double bell_[M];
  const double* y_ = nullptr;
  mutable double centre_ = 0, width_ = 0;
  mutable int64_t evaluations_ = 0;
};

// Calls `solve(peak, p)` on each curve and its row of `values`. Returns the evaluations.
template <typename Solve>
int64_t each_curve(const double* x, const double* y, int64_t curves, double* values, Solve solve) {
  const unsigned mode = flush_subnormals();
  Peak peak(x);
  for (int64_t k = 0; k < curves; ++k) {
    peak.set_curve(y + k * M);
    solve(peak, values + k * N);
  }
  restore_subnormals(mode);
  return peak.evaluations();
}

int minpack_callback(void* peak, int, int, const double* p, double* residuals, double* jacobian,
                     int, int flag) {
  (*static_cast<Peak*>(peak))(p, flag == 1 ? residuals : nullptr, flag == 2 ? jacobian : nullptr);
  return 0;
}

}  // namespace

// In each of these, a row of `values` holds a curve's start on entry and its answer on return.
extern "C" {

int64_t peaks_tiny_solver(const double* x, const double* y, int64_t curves, double tolerance,
                          double* values) {
  ceres::TinySolver<Peak> solver;
  solver.options.function_tolerance = tolerance;
  return each_curve(x, y, curves, values, [&](Peak& peak, double* p) {
    Eigen::Vector4d point(p);
    solver.Solve(peak, &point);
    std::copy_n(point.data(), N, p);
  });
}

int64_t peaks_lmder1(const double* x, const double* y, int64_t curves, double tolerance,
                     double* values) {
  constexpr int WORK = 5 * N + M;
  alignas(64) double residuals[M], jacobian[M * N], work[WORK];
  int pivots[N];
  return each_curve(x, y, curves, values, [&](Peak& peak, double* p) {
    lmder1(minpack_callback, &peak, M, N, p, residuals, jacobian, M, tolerance, pivots, work, WORK);
  });
}

// Evaluates the residuals and Jacobian once a curve, and solves nothing.
int64_t peaks_evaluate(const double* x, const double* y, int64_t curves, double, double* values) {
  alignas(64) double residuals[M], jacobian[M * N];
  return each_curve(x, y, curves, values, [&](Peak& peak, double* p) {
    peak(p, residuals, jacobian);
    asm volatile("" : : "r"(residuals), "r"(jacobian) : "memory");  // keeps the stores
  });
}
}
