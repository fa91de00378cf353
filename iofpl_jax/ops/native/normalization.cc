// Kernels for ops.normalization, and the gradient of a bias and an activation.
#include "epilogue.h"

namespace iofpl {
namespace {

// A map as runs of whole pixels. A loop over one pixel's channels is too short for vectors, and waits for its own sums.
struct Runs {
  explicit Runs(const Map& map) : channels(map.channels), length(channels) {
    for (int64_t width = map.width; width % 2 == 0 && (length < 128 || length % 16) && length < 1024; width /= 2) length *= 2;
    count = map.size() / length;
  }
  // A value for each channel, as one for each place in a run.
  std::vector<float> Repeated(const float* values) const {
    std::vector<float> repeated(length);
    for (int64_t i = 0; i < length; i += channels) std::copy_n(values, channels, repeated.data() + i);
    return repeated;
  }
  int64_t channels, length, count;
};

// Two sums for each channel. add(at, first, second) adds the terms of the run that starts at the value `at`. They are
// summed in parts that the shape alone fixes.
template <class Add>
std::vector<double> ChannelSums(const Call& call, const Runs runs, const Add& add) {
  constexpr int64_t kMostTerms = 64;  // Longer sums would lose too much in float32.
  const int64_t parts = std::clamp<int64_t>(runs.count * runs.length >> 15, 1, 32), count = 2 * runs.length;
  std::vector<double> by_part(parts * count), totals(2 * runs.channels);
  call.For(parts, [&](auto, int64_t part) {
    std::vector<float> sums(count);
    const int64_t end = (part + 1) * runs.count / parts;
    for (int64_t begin = part * runs.count / parts; begin < end; begin += kMostTerms) {
      for (int64_t run = begin; run < std::min(begin + kMostTerms, end); ++run) add(run * runs.length, sums.data(), sums.data() + runs.length);
      for (int64_t i = 0; i < count; ++i) by_part[part * count + i] += sums[i], sums[i] = 0;
    }
  });
  for (int64_t i = 0; i < parts * count; i += runs.channels) {
    double* to = totals.data() + i / runs.length % 2 * runs.channels;
    for (int64_t c = 0; c < runs.channels; ++c) to[c] += by_part[i + c];
  }
  return totals;
}

void Moments(const Call& call) {
  const Map x = call.in[0], mean = call.results[0], variance = call.results[1];
  Require(mean.IsVector(x.channels) && variance.IsVector(x.channels));
  const Runs runs(x);
  const auto origins = runs.Repeated(x.data);  // The first pixel's values, so that a large mean does not drown the variance.
  const auto sums = ChannelSums(call, runs, [=, origin = origins.data()](int64_t at, float* first, float* second) {
IOFPL_INDEPENDENT
    for (int64_t i = 0; i < runs.length; ++i) {
      const float value = x.data[at + i] - origin[i];
      first[i] += value, second[i] += value * value;
    }
  });
  for (int64_t c = 0; c < x.channels; ++c) {
    const double shift = sums[c] / x.pixels();
    mean.data[c] = x.data[c] + shift, variance.data[c] = std::max(sums[x.channels + c] / x.pixels() - shift * shift, 0.0);
  }
}

void Normalize(const Call& call) {
  const Map x = call.in[0], out = call.out;
  Require(x.Fits(out));
  const Epilogue epilogue(call, 1, 4);
  call.ForRows(out, [&](auto, int64_t image, int64_t y) {
    epilogue.Apply(x.data, out.data, x.At(image, y) - x.data, x.width, 0, x.channels);
  });
}

// From the cotangent, the output, x and a normalisation, to the gradients of x, of those four, and of any shortcut.
// With `own_moments`, the mean and variance are those of x, whose gradient then includes theirs.
void NormalizationGradients(const Call& call) {
  const Map d_out = call.in[0], out = call.in[1], x = call.in[2], d_x = call.out;
  const int64_t channels = x.channels;
  const Normalization norm(call, 3, channels);
  const float slope = call.Real("slope");
  float* d_shortcut = call.results.size() > 5 ? call.results[5].data : nullptr;
  Require(d_out.Fits(x) && out.Fits(x) && d_x.Fits(x) && (!d_shortcut || call.results[5].Fits(x)));
  for (int i = 1; i < 5; ++i) Require(call.results[i].IsVector(channels));

  const Runs runs(x);
  const auto means = runs.Repeated(norm.mean);
  const float* mean = means.data();
  float* passed = d_shortcut ? d_shortcut : d_x.data;
  const auto sums = ChannelSums(call, runs, [=](int64_t at, float* first, float* second) {
IOFPL_INDEPENDENT
    for (int64_t i = 0; i < runs.length; ++i) {
      const float gradient = passed[at + i] = d_out.data[at + i] * LeakySlope(out.data[at + i], slope);
      first[i] += gradient, second[i] += gradient * (x.data[at + i] - mean[i]);
    }
  });
  std::vector<float> factors(3 * channels);
  float *factor = factors.data(), *by_mean = factor + channels, *by_variance = by_mean + channels;
  const float share = call.Whole("own_moments") ? 1.f / x.pixels() : 0;
  for (int64_t c = 0; c < channels; ++c) {
    const float inverse = norm.InverseDeviation(c);
    factor[c] = norm.scale[c] * inverse;
    call.results[1].data[c] = inverse * sums[channels + c], call.results[2].data[c] = sums[c];
    by_mean[c] = share * (call.results[3].data[c] = -factor[c] * sums[c]);
    by_variance[c] = 2 * share * (call.results[4].data[c] = -0.5f * factor[c] * inverse * inverse * sums[channels + c]);
  }
  const auto a = runs.Repeated(factor), b = runs.Repeated(by_mean), c = runs.Repeated(by_variance);
  call.For(x.batch * x.height, [=, a = a.data(), b = b.data(), c = c.data()](auto, int64_t task) {
    const int64_t start = x.size() - (task + 1) * x.line();  // The last rows are still in the cache.
    for (int64_t at = start; at < start + x.line(); at += runs.length) {
IOFPL_INDEPENDENT
      for (int64_t i = 0; i < runs.length; ++i) d_x.data[at + i] = a[i] * passed[at + i] + b[i] + c[i] * (x.data[at + i] - mean[i]);
    }
  });
}

// From the cotangent and the output, to the gradient before the activation, and its sum over the pixels.
void ActivationGradients(const Call& call) {
  const Map d_out = call.in[0], out = call.in[1], passed = call.out, d_bias = call.results[1];
  Require(d_out.Fits(out) && passed.Fits(out) && d_bias.IsVector(out.channels));
  const float slope = call.Real("slope");
  const Runs runs(out);
  const auto sums = ChannelSums(call, runs, [=](int64_t at, float* total, float*) {
IOFPL_INDEPENDENT
    for (int64_t i = 0; i < runs.length; ++i) total[i] += passed.data[at + i] = d_out.data[at + i] * LeakySlope(out.data[at + i], slope);
  });
  std::copy_n(sums.begin(), out.channels, d_bias.data);
}

}  // namespace

IOFPL_KERNEL(moments, Moments)
IOFPL_KERNEL(normalize, Normalize)
IOFPL_KERNEL(normalization_gradients, NormalizationGradients)
IOFPL_KERNEL(activation_gradients, ActivationGradients)

}  // namespace iofpl
