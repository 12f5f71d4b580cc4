// Makes each function of calls.h callable from JavaScript, inline or on the thread pool. It keeps no state.
#include <malloc.h>
#include <napi.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <functional>
#include <tuple>
#include <type_traits>
#include <utility>
#include <vector>

#include "calls.h"
#include "lease-signal.h"

namespace fedfs {
namespace {

// A function's data pointer is this one's address if its paths are walked, and null if not.
char walk_marker;

template <typename T>
T Argument(const Napi::CallbackInfo& info, size_t index) {
  const Napi::Value value = info[index];
  if constexpr (std::is_same_v<T, Root>) {
    return {value.As<Napi::Number>().Int32Value(), info.Data() == &walk_marker};
  } else if constexpr (std::is_same_v<T, Bytes>) {
    char text[4097];  // One more than any call takes, so that what is cut short is still too long.
    size_t length;
    NAPI_THROW_IF_FAILED(info.Env(), napi_get_value_string_latin1(info.Env(), value, text, sizeof text, &length), {});
    return {text, length};
  } else if constexpr (std::is_same_v<T, Span>) {
    void* data;
    size_t size;
    NAPI_THROW_IF_FAILED(info.Env(), napi_get_buffer_info(info.Env(), value, &data, &size), {});
    return {static_cast<char*>(data), size};
  } else if constexpr (std::is_same_v<T, bool>) {
    return value.As<Napi::Boolean>().Value();
  } else {
    return static_cast<T>(value.As<Napi::Number>().Int64Value());
  }
}

template <typename... Parameters, size_t... kIndex>
auto Arguments(const Napi::CallbackInfo& info, std::index_sequence<kIndex...>) {
  return std::tuple<Parameters...>{Argument<Parameters>(info, kIndex)...};
}

// Converts JavaScript's arguments to those that a function takes.
template <typename... Parameters>
auto ArgumentsFor(Result (*)(Parameters...), const Napi::CallbackInfo& info) {
  return Arguments<std::decay_t<Parameters>...>(info, std::index_sequence_for<Parameters...>{});
}

class PooledCall : public Napi::AsyncWorker {
 public:
  PooledCall(const Napi::CallbackInfo& info, std::function<Result()> call)
      : AsyncWorker(info.Env(), "fedfs:sys"), call_(std::move(call)), deferred_(info.Env()) {
    for (size_t index = 0; index < info.Length(); index++) {
      if (info[index].IsTypedArray()) buffers_.push_back(Napi::Persistent(info[index].As<Napi::Object>()));
    }
  }

  Napi::Promise promise() const { return deferred_.Promise(); }

 private:
  void Execute() override { result_ = call_(); }
  void OnOK() override { deferred_.Resolve(Napi::Number::New(Env(), static_cast<double>(result_))); }

  std::function<Result()> call_;
  Napi::Promise::Deferred deferred_;
  std::vector<Napi::ObjectReference> buffers_;  // Holds off the garbage collector.
  Result result_ = 0;
};

template <auto kCall>
Napi::Value CallInline(const Napi::CallbackInfo& info) {
  return Napi::Number::New(info.Env(), static_cast<double>(std::apply(kCall, ArgumentsFor(kCall, info))));
}

template <auto kCall>
Napi::Value CallOffLoop(const Napi::CallbackInfo& info) {
  auto* call = new PooledCall(info, [arguments = ArgumentsFor(kCall, info)] { return std::apply(kCall, arguments); });
  call->Queue();  // It deletes itself when done.
  return call->promise();
}

struct CallTable {
  Napi::Object object;
  bool is_off_loop;
  void* data;

  template <auto kCall>
  void Add(const char* name) {
    object[name] = is_off_loop ? Napi::Function::New<CallOffLoop<kCall>>(object.Env(), name, data)
                               : Napi::Function::New<CallInline<kCall>>(object.Env(), name, data);
  }
};

// calls(isOffLoop, walks)
Napi::Value Calls(const Napi::CallbackInfo& info) {
  CallTable table{Napi::Object::New(info.Env()), Argument<bool>(info, 0),
                  Argument<bool>(info, 1) ? &walk_marker : nullptr};
  table.Add<Open>("open");
  table.Add<Lstat>("lstat");
  table.Add<Mkdir>("mkdir");
  table.Add<Mknod>("mknod");
  table.Add<Symlink>("symlink");
  table.Add<Readlink>("readlink");
  table.Add<Link>("link");
  table.Add<Rename>("rename");
  table.Add<Unlink>("unlink");
  table.Add<Rmdir>("rmdir");
  table.Add<Reopen>("reopen");
  table.Add<Close>("close");
  table.Add<Fstat>("fstat");
  table.Add<Chown>("chown");
  table.Add<Chmod>("chmod");
  table.Add<Utimes>("utimes");
  table.Add<GetXattr>("getXattr");
  table.Add<ListXattrs>("listXattrs");
  table.Add<SetXattr>("setXattr");
  table.Add<RemoveXattr>("removeXattr");
  table.Add<Read>("read");
  table.Add<ReadCached>("readCached");
  table.Add<Write>("write");
  table.Add<WillRead>("willRead");
  table.Add<Append>("append");
  table.Add<Allocate>("allocate");
  table.Add<CopyRange>("copyRange");
  table.Add<Seek>("seek");
  table.Add<IsShared>("isShared");
  table.Add<HasWriter>("hasWriter");
  table.Add<TakeLease>("takeLease");
  table.Add<EndLease>("endLease");
  table.Add<IsLeaseIntact>("isLeaseIntact");
  table.Add<Duplicate>("duplicate");
  table.Add<DuplicateOnto>("duplicateOnto");
  table.Add<Flock>("flock");
  table.Add<LockRange>("lockRange");
  table.Add<FindLock>("findLock");
  table.Add<Getdents>("getdents");
  table.Add<OpenInotify>("openInotify");
  table.Add<AddWatch>("addWatch");
  table.Add<RemoveWatch>("removeWatch");
  table.Add<ReadEvents>("readEvents");
  table.Add<HasPriorityEvent>("hasPriorityEvent");
  return table.object;
}

// glibc keeps the pages of freed memory unless they lie at the end of its heap. Other C libraries give them back.
void TrimMalloc(const Napi::CallbackInfo&) {
#ifdef __GLIBC__
  malloc_trim(0);
#endif
}

// Of the calling thread, whose policy and priority stay. Kernels before 6.12 ignore it.
void SetTimeSlice(const Napi::CallbackInfo& info) {
  // The first version of `sched_attr`, which older C libraries do not declare.
  struct {
    uint32_t size, policy;
    uint64_t flags;
    int32_t nice;
    uint32_t priority;
    uint64_t runtime, deadline, period;
  } attributes{};
  if (syscall(SYS_sched_getattr, 0, &attributes, sizeof attributes, 0) != 0) return;
  attributes.runtime = Argument<uint64_t>(info, 0);
  syscall(SYS_sched_setattr, 0, &attributes, 0);
}

Napi::Object Init(Napi::Env env, Napi::Object exports) {
  exports["hasOpenat2"] = HasOpenat2();
  exports["calls"] = Napi::Function::New<Calls>(env, "calls");
  exports["onLeaseSignal"] = Napi::Function::New<OnLeaseSignal>(env, "onLeaseSignal");
  exports["trimMalloc"] = Napi::Function::New<TrimMalloc>(env, "trimMalloc");
  exports["setTimeSlice"] = Napi::Function::New<SetTimeSlice>(env, "setTimeSlice");
  return exports;
}

}  // namespace

NODE_API_MODULE(sys, Init)

}  // namespace fedfs
