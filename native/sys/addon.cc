// Makes each function of calls.h callable from JavaScript, inline or on another thread. It keeps no state.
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
#include "own-thread.h"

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

// Holds off the garbage collector while another thread uses them.
std::vector<Napi::ObjectReference> BuffersOf(const Napi::CallbackInfo& info) {
  std::vector<Napi::ObjectReference> buffers;
  for (size_t index = 0; index < info.Length(); index++) {
    if (info[index].IsTypedArray()) buffers.push_back(Napi::Persistent(info[index].As<Napi::Object>()));
  }
  return buffers;
}

class PooledCall : public Napi::AsyncWorker {
 public:
  PooledCall(const Napi::CallbackInfo& info, std::function<Result()> call)
      : AsyncWorker(info.Env(), "fedfs:sys"), call_(std::move(call)), deferred_(info.Env()), buffers_(BuffersOf(info)) {}

  Napi::Promise promise() const { return deferred_.Promise(); }

 private:
  void Execute() override { result_ = call_(); }
  void OnOK() override { deferred_.Resolve(Napi::Number::New(Env(), static_cast<double>(result_))); }

  std::function<Result()> call_;
  Napi::Promise::Deferred deferred_;
  std::vector<Napi::ObjectReference> buffers_;
  Result result_ = 0;
};

template <auto kCall>
Napi::Value CallInline(const Napi::CallbackInfo& info) {
  return Napi::Number::New(info.Env(), static_cast<double>(std::apply(kCall, ArgumentsFor(kCall, info))));
}

template <auto kCall>
std::function<Result()> Bound(const Napi::CallbackInfo& info) {
  return [arguments = ArgumentsFor(kCall, info)] { return std::apply(kCall, arguments); };
}

template <auto kCall>
Napi::Value CallInPool(const Napi::CallbackInfo& info) {
  auto* call = new PooledCall(info, Bound<kCall>(info));
  call->Queue();  // It deletes itself when done.
  return call->promise();
}

template <auto kCall>
Napi::Value CallOnOwnThread(const Napi::CallbackInfo& info) {
  return RunOnOwnThread(info.Env(), Bound<kCall>(info), BuffersOf(info));
}

enum class Where { kInline, kPool, kOwnThread };

struct CallTable {
  Napi::Object object;
  Where where;
  void* data;

  template <auto kCall>
  void Add(const char* name) {
    const Napi::Env env = object.Env();
    object[name] = where == Where::kInline ? Napi::Function::New<CallInline<kCall>>(env, name, data)
                   : where == Where::kPool ? Napi::Function::New<CallInPool<kCall>>(env, name, data)
                                           : Napi::Function::New<CallOnOwnThread<kCall>>(env, name, data);
  }
};

Napi::Value AllCalls(Napi::Env env, Where where, bool walks) {
  CallTable table{Napi::Object::New(env), where, walks ? &walk_marker : nullptr};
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
  table.Add<Sync>("sync");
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

// calls(isOffLoop, walks)
Napi::Value Calls(const Napi::CallbackInfo& info) {
  return AllCalls(info.Env(), Argument<bool>(info, 0) ? Where::kPool : Where::kInline, Argument<bool>(info, 1));
}

// callsOnOwnThreads(walks)
Napi::Value CallsOnOwnThreads(const Napi::CallbackInfo& info) {
  return AllCalls(info.Env(), Where::kOwnThread, Argument<bool>(info, 0));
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
  exports["callsOnOwnThreads"] = Napi::Function::New<CallsOnOwnThreads>(env, "callsOnOwnThreads");
  exports["onLeaseSignal"] = Napi::Function::New<OnLeaseSignal>(env, "onLeaseSignal");
  exports["trimMalloc"] = Napi::Function::New<TrimMalloc>(env, "trimMalloc");
  exports["setTimeSlice"] = Napi::Function::New<SetTimeSlice>(env, "setTimeSlice");
  return exports;
}

}  // namespace

NODE_API_MODULE(sys, Init)

}  // namespace fedfs
