// What the peers share to run at full speed.
#pragma once

#include <math.h>

// libmvec's exp leaves its vector path where the result would underflow.
static inline double vector_exp(double t) { return exp(fmax(t, -700.0)); }

// A program linked with -ffast-math flushes subnormals to zero. The peers do so for the length
// of a call, and leave the caller's mode as they found it.
#ifdef __SSE2__
#include <xmmintrin.h>
static inline unsigned flush_subnormals(void) {
  const unsigned mode = _mm_getcsr();
  _mm_setcsr(mode | 0x8040);  // flush-to-zero and denormals-are-zero
  return mode;
}
static inline void restore_subnormals(unsigned mode) { _mm_setcsr(mode); }
#else
static inline unsigned flush_subnormals(void) { return 0; }
static inline void restore_subnormals(unsigned mode) { (void)mode; }
#endif
