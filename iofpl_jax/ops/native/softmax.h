// The parts of a softmax.
#pragma once

#include "simd.h"

namespace iofpl {

// For x ≤ 0, within a rounding error, in a form that the compiler vectorises: eˣ = 2ⁿ eʳ with |r| ≤ ln(2) / 2.
inline float Exp(float x) {
  constexpr float kRounder = 3 << 22;  // Adding it leaves the nearest integer in the last bits.
  x = std::max(x, -80.f);
  const float shifted = x * 1.44269504f + kRounder, n = shifted - kRounder;
  const float r = (x - n * 0.693359375f) + n * 2.12194440e-4f;
  float series = 1 / 5040.f;
  for (float term : {1 / 720.f, 1 / 120.f, 1 / 24.f, 1 / 6.f, 1 / 2.f, 1.f, 1.f}) series = series * r + term;
  uint32_t bits;
  std::memcpy(&bits, &shifted, 4);
  bits = (bits + 127) << 23;
  float power;
  std::memcpy(&power, &bits, 4);
  return series * power;
}

// `count` is a multiple of the vectors' length.
template <class S>
float Largest(const float* values, int64_t count) {
  typename S::Vec best = S::Read(values);
  for (int64_t i = S::kLanes; i < count; i += S::kLanes) best = S::Read(values + i) > best ? S::Read(values + i) : best;
  float largest = best[0];
  for (int lane = 1; lane < S::kLanes; ++lane) largest = std::max<float>(largest, best[lane]);
  return largest;
}

}  // namespace iofpl
