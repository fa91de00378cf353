// What follows a convolution: a bias or BatchNorm, any shortcut, and the activation.
#pragma once

#include "kernel.h"

namespace iofpl {

// ops.normalization.Normalization, from the input `first` on.
struct Normalization {
  Normalization(const Call& call, size_t first, int64_t channels)
      : scale(call.in[first].data), bias(call.in[first + 1].data), mean(call.in[first + 2].data), variance(call.in[first + 3].data) {
    for (size_t i = first; i < first + 4; ++i) Require(call.in[i].IsVector(channels));
  }
  float InverseDeviation(int64_t channel) const { return 1 / std::sqrt(variance[channel] + 1e-5f); }

  const float *scale, *bias, *mean, *variance;
};

struct Epilogue {
  Epilogue(const Call& call, size_t first, size_t terms)
      : channels(call.out.channels), factor(channels, 1.f), offset(channels), slope(call.Real("slope")) {
    if (terms == 4) {
      const Normalization norm(call, first, channels);
      for (int64_t c = 0; c < channels; ++c) factor[c] = norm.scale[c] * norm.InverseDeviation(c), offset[c] = norm.bias[c] - norm.mean[c] * factor[c];
    } else if (terms) {
      Require(terms == 1 && call.in[first].IsVector(channels));
      std::copy_n(call.in[first].data, channels, offset.data());
    }
    if (call.in.size() > first + terms) Require(call.in[first + terms].Fits(call.out)), shortcut = call.in[first + terms].data;
    changes_nothing = !terms && !shortcut && slope == 1;
  }

  // To `count` channels, from `begin` on, of the pixels from the value `start` on. It may work in place.
  void Apply(const float* input, float* output, int64_t start, int64_t pixels, int64_t begin, int64_t count) const {
    const float leak = slope, *a = factor.data() + begin, *b = offset.data() + begin;
    for (int64_t at = start + begin; at < start + pixels * channels; at += channels) {
      const float* from = input + at;
      float* to = output + at;
      if (shortcut) {
IOFPL_INDEPENDENT
        for (int64_t j = 0; j < count; ++j) to[j] = Leaky(shortcut[at + j] + (a[j] * from[j] + b[j]), leak);
      } else {
IOFPL_INDEPENDENT
        for (int64_t j = 0; j < count; ++j) to[j] = Leaky(a[j] * from[j] + b[j], leak);
      }
    }
  }

  const int64_t channels;
  std::vector<float> factor, offset;
  const float *shortcut = nullptr, slope;
  bool changes_nothing;
};

}  // namespace iofpl
