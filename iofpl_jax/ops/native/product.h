// The matrix product at the heart of every convolution here.
#pragma once

#include "simd.h"

namespace iofpl {

// Columns come in panels of at most kPanel, padded to whole vectors; rows in multiples of kRowGroup.
constexpr int64_t kPanel = 64, kRowGroup = 24, kWidestVector = 16;

inline int64_t RoundUp(int64_t value, int64_t multiple) { return CeilDiv(value, multiple) * multiple; }

// out[i][j] (+)= sum over k of a[row(i) + column(k)] * b[k][j], where `b` and `out` are `width` wide.
// Reading `a` through two offset functions lets it be an image's patches, or their transpose, in place.
template <class Row, class Column>
struct Product {
  const float* a;
  Row row;
  Column column;
  int64_t rows, depth;
  const float* b;
  int64_t width;
  float* out;
  bool accumulate;

  template <class S>
  IOFPL_INLINE void Run() const {
    constexpr int kMostVectors = S::kLanes == 16 ? 4 : 2;  // What the register file holds.
    for (int64_t j = 0; j < width; j += kMostVectors * S::kLanes) {
      const int64_t vectors = std::min<int64_t>(kMostVectors, (width - j) / S::kLanes);
      if (vectors == kMostVectors) Block<S, 6, kMostVectors>(j);
      else if (vectors == 3) Block<S, 8, 3>(j);
      else if (vectors == 2) Block<S, 8, 2>(j);
      else Block<S, 8, 1>(j);
    }
  }

  template <class S, int kRows, int kVectors>
  IOFPL_INLINE void Block(int64_t j) const {
    using Vec = typename S::Vec;
    constexpr int N = S::kLanes;
    for (int64_t i = 0; i < rows; i += kRows) {
      const float* sources[kRows];
      Vec sums[kRows][kVectors];
#pragma GCC unroll 8
      for (int r = 0; r < kRows; ++r) {
        sources[r] = a + row(std::min(i + r, rows - 1));
#pragma GCC unroll 4
        for (int v = 0; v < kVectors; ++v) sums[r][v] = accumulate ? S::Read(out + (i + r) * width + j + v * N) : Vec{};
      }
      const float* factors = b + j;
#pragma GCC unroll 2
      for (int64_t k = 0; k < depth; ++k, factors += width) {
        const int64_t offset = column(k);
        __builtin_prefetch(factors + depth * width, 0, 2);  // The next product's, mostly.
#pragma GCC unroll 8
        for (int r = 0; r < kRows; ++r) {
#pragma GCC unroll 4
          for (int v = 0; v < kVectors; ++v) sums[r][v] += sources[r][offset] * S::Read(factors + v * N);
        }
      }
#pragma GCC unroll 8
      for (int r = 0; r < kRows; ++r) {
#pragma GCC unroll 4
        for (int v = 0; v < kVectors; ++v) *S::At(out + (i + r) * width + j + v * N) = sums[r][v];
      }
    }
  }
};

template <class S, class Row, class Column>
IOFPL_INLINE void Multiply(const float* a, Row row, Column column, int64_t rows, int64_t depth, const float* b,
              int64_t width, float* out, bool accumulate = false) {
  Product<Row, Column>{a, row, column, rows, depth, b, width, out, accumulate}.template Run<S>();
}

inline auto Strided(int64_t stride) { return [stride](int64_t index) { return index * stride; }; }
inline auto Listed(const int64_t* offsets) { return [offsets](int64_t index) { return offsets[index]; }; }

// One panel of a matrix's columns.
struct Panel {
  Panel(int64_t index, int64_t columns, int64_t most = kPanel)
      : begin(index * most), count(std::min(most, columns - begin)), width(RoundUp(count, Lanes())) {}
  int64_t begin, count, width;
};

// The first `count` floats of a vector; the rest read as zero and are not written.
template <class S>
void Load(typename S::Vec& vector, const float* from, int64_t count) {
  count >= S::kLanes ? void(vector = S::Read(from)) : LoadFirst(S{}, vector, from, std::max<int64_t>(count, 0));
}

template <class S>
void Store(const typename S::Vec& vector, float* to, int64_t count) {
  count >= S::kLanes ? void(*S::At(to) = vector) : StoreFirst(S{}, vector, to, std::max<int64_t>(count, 0));
}

// Copies a panel of `rows` rows out of a matrix that is `columns` wide, or back into it.
template <class S>
void Pack(const float* matrix, int64_t rows, int64_t columns, const Panel& panel, float* packed) {
  for (int64_t i = 0; i < rows; ++i) {
    for (int64_t j = 0; j < panel.width; j += S::kLanes) {
      typename S::Vec vector;
      Load<S>(vector, matrix + i * columns + panel.begin + j, panel.count - j);
      *S::At(packed + i * panel.width + j) = vector;
    }
  }
}

template <class S>
void Unpack(const float* packed, int64_t rows, int64_t columns, const Panel& panel, float* matrix) {
  for (int64_t i = 0; i < rows; ++i) {
    for (int64_t j = 0; j < panel.count; j += S::kLanes) {
      Store<S>(S::Read(packed + i * panel.width + j), matrix + i * columns + panel.begin + j, panel.count - j);
    }
  }
}

}  // namespace iofpl
