// A channels-last convolution with a square kernel, and the two ways in which it is computed.
#pragma once

#include "fused.h"
#include "product.h"

namespace iofpl {

struct Convolution {
  int64_t batch, height, width, channels;
  int64_t out_height, out_width, features;
  int64_t size, stride, dilation, padding;

  int64_t depth() const { return size * size * channels; }
  int64_t panels() const { return CeilDiv(features, kPanel); }
  int64_t tiles() const { return batch * CeilDiv(out_height, 4) * CeilDiv(out_width, 4); }

  // With a bias it is a whole layer, which adds that and any shortcut, and then activates.
  const float *bias = nullptr, *shortcut = nullptr;
  float slope = 1;

  // Does so for one panel of some pixels, from the output's value `start` on, while they are still in the cache.
  void Finish(float* output, int64_t start, int64_t pixels, const Panel& panel) const {
    const float leak = slope;
    for (int64_t at = start + panel.begin; bias && at < start + pixels * features; at += features) {
      float* __restrict to = output + at;
      if (shortcut) {
        for (int64_t j = 0; j < panel.count; ++j) to[j] = Leaky(shortcut[at + j] + (to[j] + bias[panel.begin + j]), leak);
      } else {
        for (int64_t j = 0; j < panel.count; ++j) to[j] = Leaky(to[j] + bias[panel.begin + j], leak);
      }
    }
  }
};

// A kernel gradient is summed in parts: enough to occupy the threads, and fixed by the shapes alone.
inline int64_t PartCount(int64_t pieces_of_work, int64_t other_tasks) {
  return std::max<int64_t>(1, std::min(pieces_of_work, CeilDiv(8, other_tasks)));
}

// Calls write(simd, part, task, buffer) for each part and task, and leaves the parts' sum in `total`.
template <class Write>
void SumParts(ffi::ThreadPool& pool, int64_t parts, int64_t tasks, int64_t size, float* total, const Write& write) {
  const Scratch others((parts - 1) * size);
  ParallelFor(pool, parts * tasks, [&](auto simd, int64_t index) {
    const int64_t part = index / tasks;
    write(simd, part, index % tasks, part ? others.get() + (part - 1) * size : total);
  });
  for (int64_t part = 0; part < parts - 1; ++part) {
    for (int64_t i = 0; i < size; ++i) total[i] += others.get()[part * size + i];
  }
}

void WinogradConvolve(ffi::ThreadPool& pool, const Convolution& c, const float* image, const float* kernel,
                      float* output);
void WinogradKernelGradient(ffi::ThreadPool& pool, const Convolution& c, const float* image,
                            const float* d_output, float* d_kernel);

}  // namespace iofpl
