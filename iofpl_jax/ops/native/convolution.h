// A channels-last convolution with a square kernel, and the two ways in which it is computed.
#pragma once

#include "epilogue.h"
#include "product.h"

namespace iofpl {

struct Convolution {
  int64_t batch, height, width, channels;
  int64_t out_height, out_width, features;
  int64_t size, stride, dilation, padding;

  int64_t fold = 1;  // So many pixels of a row are computed as one: see `Folded`.

  int64_t taps_across() const { return size + (fold - 1) * stride; }
  int64_t depth() const { return size * taps_across() * channels; }
  int64_t panels() const { return CeilDiv(features, kPanel); }
  // Winograd's tiles of 4×4 pixels. With a dilation, each of the interleaved grids has its own.
  int64_t TilesAlong(int64_t side) const { return CeilDiv(side, 4 * dilation) * std::min(dilation, side); }
  int64_t tiles() const { return batch * TilesAlong(out_height) * TilesAlong(out_width); }

  const Epilogue* epilogue = nullptr;

  // Applies it to one panel of some pixels, from the output's value `start` on, while they are still in the cache.
  void Finish(float* output, int64_t start, int64_t pixels, const Panel& panel) const {
    if (epilogue) epilogue->Apply(output, output, start, pixels * fold, panel.begin, panel.count / fold);
  }
};

// A kernel gradient is summed in parts: enough to occupy the threads, and fixed by the shapes alone.
inline int64_t PartCount(int64_t pieces_of_work, int64_t other_tasks) {
  return std::max<int64_t>(1, std::min(pieces_of_work, CeilDiv(8, other_tasks)));
}

// Calls write(simd, part, task, buffer) for each part and task, and leaves the parts' sum in `total`.
template <class Write>
void SumParts(const Call& call, int64_t parts, int64_t tasks, int64_t size, float* total, const Write& write) {
  const Scratch others((parts - 1) * size);
  call.For(parts * tasks, [&](auto simd, int64_t index) {
    const int64_t part = index / tasks;
    write(simd, part, index % tasks, part ? others.get() + (part - 1) * size : total);
  });
  for (int64_t part = 0; part < parts - 1; ++part) {
    for (int64_t i = 0; i < size; ++i) total[i] += others.get()[part * size + i];
  }
}

void WinogradConvolve(const Call& call, const Convolution& c, const float* image, const float* kernel,
                      float* output);
void WinogradKernelGradient(const Call& call, const Convolution& c, const float* image,
                            const float* d_output, float* d_kernel);

}  // namespace iofpl
