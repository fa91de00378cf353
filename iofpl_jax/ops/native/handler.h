// What the kernels share as XLA custom calls: argument types and the thread pool.
#pragma once

#include <atomic>
#include <memory>
#include <thread>

#include "simd.h"
#include "xla/ffi/api/ffi.h"

#define IOFPL_EXPORT extern "C" __attribute__((visibility("default")))

namespace iofpl {

namespace ffi = xla::ffi;
using Input = ffi::Buffer<ffi::F32, 4>;
using Output = ffi::ResultBuffer<ffi::F32, 4>;

// Runs task(simd, 0) ... task(simd, count - 1) on XLA's pool. Tasks write to disjoint memory, so the result
// does not depend on the number of threads.
//
// The caller takes tasks too and waits only for tasks that have begun, so a busy pool cannot deadlock it.
template <class Task>
void ParallelFor(ffi::ThreadPool& pool, int64_t count, const Task& task) {
  struct Progress {
    std::atomic<int64_t> next{0}, finished{0};
    std::atomic<bool> out_of_memory{false};
  };
  auto progress = std::make_shared<Progress>();
  auto work = [progress, count, &task] {
    for (int64_t index; (index = progress->next++) < count; ++progress->finished) {
      try {
        Vectorised([&](auto simd) { task(simd, index); });
      } catch (const std::bad_alloc&) {
        progress->out_of_memory = true;
      }
    }
  };
  const int64_t helpers = std::min(count, pool.num_threads()) - 1;
  for (int64_t i = 0; i < helpers; ++i) pool.Schedule(decltype(work)(work));
  work();
  while (progress->finished < count) std::this_thread::yield();
  if (progress->out_of_memory) throw std::bad_alloc();
}

// Calls a handler. An exception that left it would end the process.
template <class Handler>
XLA_FFI_Error* Guarded(const Handler& handler, XLA_FFI_CallFrame* frame) {
  try {
    return handler->Call(frame);
  } catch (const std::bad_alloc&) {
    XLA_FFI_Error_Create_Args error{XLA_FFI_Error_Create_Args_STRUCT_SIZE, nullptr, "Out of memory in a CPU kernel.",
                                    XLA_FFI_Error_Code_RESOURCE_EXHAUSTED};
    return frame->api->XLA_FFI_Error_Create(&error);
  }
}

}  // namespace iofpl
