// Where XLA enters the kernels: its buffers, options and threads become a `Call`, and exceptions become errors.
#include <atomic>
#include <memory>
#include <mutex>
#include <string>
#include <thread>

#include "kernel.h"
#include "xla/ffi/api/ffi.h"

#ifdef __linux__
#include <sys/mman.h>
#endif

namespace iofpl {
namespace {

namespace ffi = xla::ffi;

std::string& Names() {
  static std::string names;
  return names;
}

Map AsMap(const ffi::AnyBuffer& buffer) {
  const auto sides = buffer.dimensions();
  Require(buffer.element_type() == ffi::F32 && sides.size() <= 4 && buffer.element_count() > 0);
  int64_t all[4] = {1, 1, 1, 1};
  std::copy(sides.begin(), sides.end(), all + 4 - sides.size());
  return {buffer.typed_data<float>(), all[0], all[1], all[2], all[3]};
}

std::string Describe(const Maps& maps) {
  std::string text;
  for (const Map& map : maps) {
    const char* before = " (";
    for (int64_t side : {map.batch, map.height, map.width, map.channels}) text += before + std::to_string(side), before = ", ";
    text += ")";
  }
  return text;
}

struct XlaCall final : Call {
  XlaCall(ffi::ThreadPool& pool, ffi::Dictionary& options) : pool(pool), options(options) {}

  template <class T>
  T Option(const char* name) const {
    const auto found = options.get<T>(name);
    Require(found.has_value());
    return found.value();
  }
  int64_t Whole(const char* name) const override { return Option<int64_t>(name); }
  float Real(const char* name) const override { return Option<float>(name); }

  // The caller takes tasks too and waits only for tasks that have begun, so a busy pool cannot deadlock it.
  void Run(int64_t count, const std::function<void(int64_t)>& task) const override {
    struct Progress {
      std::atomic<int64_t> next{0}, finished{0};
      std::once_flag failed;
      std::exception_ptr failure;
    };
    auto progress = std::make_shared<Progress>();
    auto work = [progress, count, &task] {
      for (int64_t index; (index = progress->next++) < count; ++progress->finished) {
        try {
          task(index);
        } catch (...) {
          std::call_once(progress->failed, [&] { progress->failure = std::current_exception(); });
        }
      }
    };
    const int64_t helpers = std::min(count, pool.num_threads()) - 1;
    for (int64_t i = 0; i < helpers; ++i) pool.Schedule(decltype(work)(work));
    work();
    while (progress->finished < count) std::this_thread::yield();
    if (progress->failure) std::rethrow_exception(progress->failure);
  }

  ffi::ThreadPool& pool;
  ffi::Dictionary& options;
};

// One handler serves all kernels, which compiles far faster than one for each.
thread_local const char* chosen_name;
thread_local Kernel chosen;

ffi::Error Handle(ffi::ThreadPool pool, ffi::RemainingArgs inputs, ffi::RemainingRets results, ffi::Dictionary options) {
  const std::string name = std::string("the CPU kernel ") + chosen_name;
  XlaCall call(pool, options);
  try {
    for (size_t i = 0; i < inputs.size(); ++i) call.in.push_back(AsMap(inputs.get<ffi::AnyBuffer>(i).value()));
    for (size_t i = 0; i < results.size(); ++i) call.results.push_back(AsMap(*results.get<ffi::AnyBuffer>(i).value()));
    for (const Map& result : call.results) AdviseHugePages(result.data, 4 * result.size());
    call.out = call.results[0];
    chosen(call);
  } catch (const std::bad_alloc&) {
    return ffi::Error(ffi::ErrorCode::kResourceExhausted, "Out of memory in " + name + ".");
  } catch (const std::exception&) {
    return ffi::Error::InvalidArgument("The shapes or options do not suit " + name + ": from" + Describe(call.in) + " to" +
                                       Describe(call.results) + ".");
  }
  return ffi::Error::Success();
}

// Its second result is the memory that `Handle` has just advised, and stays untouched.
void Reserve(const Call& call) { *call.out.data = 0; }

}  // namespace

void AdviseHugePages([[maybe_unused]] const void* data, [[maybe_unused]] int64_t bytes) {
#ifdef MADV_HUGEPAGE
  constexpr int64_t kHugePage = 2 << 20;
  if (bytes < kHugePage / 2) return;
  const auto start = reinterpret_cast<intptr_t>(data);
  const intptr_t begin = start / kHugePage * kHugePage, end = CeilDiv(start + bytes, kHugePage) * kHugePage;
  madvise(reinterpret_cast<void*>(begin), end - begin, MADV_HUGEPAGE);
#endif
}

XLA_FFI_Error* Enter(XLA_FFI_CallFrame* frame, const char* name, Kernel kernel) {
  static const auto handler = ffi::Ffi::Bind().Ctx<ffi::ThreadPool>().RemainingArgs().RemainingRets().Attrs().To(Handle);
  chosen_name = name, chosen = kernel;
  return handler->Call(frame);
}

bool List(const char* name) {
  Names().append(name).append(" ");
  return true;
}

IOFPL_EXPORT const char* iofpl_names() { return Names().c_str(); }
IOFPL_EXPORT int iofpl_lanes() { return Lanes(); }

IOFPL_KERNEL(reserve, Reserve)

}  // namespace iofpl
