#include "own-thread.h"

#include <uv.h>

#include <memory>
#include <utility>

namespace fedfs {
namespace {

constexpr size_t kStackBytes = 256 << 10;

struct ThreadCall {
  ThreadCall(Napi::Env env, std::function<Result()> function)
      : call(std::move(function)), deferred(env), context(env, "fedfs:sys") {}

  std::function<Result()> call;
  Napi::Promise::Deferred deferred;
  Napi::AsyncContext context;
  std::vector<Napi::ObjectReference> buffers;
  Result result = 0;
  uv_thread_t thread{};
  uv_async_t done{};
  napi_async_cleanup_hook_handle cleanup = nullptr;
};

void Run(void* data) {
  auto* call = static_cast<ThreadCall*>(data);
  call->result = call->call();
  uv_async_send(&call->done);
}

void OnClosed(uv_handle_t* done) {
  auto* call = static_cast<ThreadCall*>(done->data);
  const napi_async_cleanup_hook_handle cleanup = call->cleanup;
  delete call;
  if (cleanup) napi_remove_async_cleanup_hook(cleanup);
}

void Close(ThreadCall* call) { uv_close(reinterpret_cast<uv_handle_t*>(&call->done), OnClosed); }

void OnDone(uv_async_t* done) {
  auto* call = static_cast<ThreadCall*>(done->data);
  uv_thread_join(&call->thread);
  Close(call);
  const Napi::Env env = call->deferred.Env();
  const Napi::HandleScope handles(env);
  // Its end runs the promise's callbacks.
  const Napi::CallbackScope scope(env, call->context);
  try {
    call->deferred.Resolve(Napi::Number::New(env, static_cast<double>(call->result)));
  } catch (const Napi::Error&) {
    // It fails only on a thread that is being stopped.
  }
}

// While the hook is registered, a thread that is being stopped keeps its loop running, and so gets to OnClosed.
void AwaitClose(napi_async_cleanup_hook_handle, void*) {}

}  // namespace

Napi::Value RunOnOwnThread(Napi::Env env, std::function<Result()> function,
                           std::vector<Napi::ObjectReference> buffers) {
  uv_loop_t* loop;
  NAPI_THROW_IF_FAILED(env, napi_get_uv_event_loop(env, &loop), {});
  auto made = std::make_unique<ThreadCall>(env, std::move(function));
  const uv_thread_options_t options{UV_THREAD_HAS_STACK_SIZE, kStackBytes};
  if (const int error = uv_async_init(loop, &made->done, OnDone)) throw Napi::Error::New(env, uv_strerror(error));
  ThreadCall* call = made.release();  // OnClosed deletes it.
  call->done.data = call;
  call->buffers = std::move(buffers);
  const Napi::Promise promise = call->deferred.Promise();
  if (napi_add_async_cleanup_hook(env, AwaitClose, nullptr, &call->cleanup) != napi_ok ||
      uv_thread_create_ex(&call->thread, &options, Run, call) != 0) {
    call->deferred.Resolve(env.Undefined());  // That frees it.
    Close(call);
    return env.Undefined();
  }
  return promise;
}

}  // namespace fedfs
