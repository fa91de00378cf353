// XLA maps a program's scratch memory anew for each call, and huge pages spare most of the faults.
#pragma once

#include <cstdint>

namespace iofpl {

constexpr int64_t kHugePage = 2 << 20;

// For every huge page that these bytes touch. It changes no content, and a refusal does no harm.
void AdviseHugePages(const void* data, int64_t bytes);

}  // namespace iofpl
