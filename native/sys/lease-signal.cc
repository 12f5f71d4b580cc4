#include "lease-signal.h"

#include <uv.h>

#include <memory>

namespace fedfs {
namespace {

struct Listener {
  Listener(Napi::Env env, Napi::Function function)
      : callback(Napi::Persistent(function)), context(env, "fedfs:lease") {}

  Napi::FunctionReference callback;
  Napi::AsyncContext context;
  uv_signal_t signal{};
  napi_async_cleanup_hook_handle cleanup = nullptr;
};

void OnSignal(uv_signal_t* signal, int) {
  auto* listener = static_cast<Listener*>(signal->data);
  const Napi::Env env = listener->callback.Env();
  const Napi::HandleScope scope(env);
  // It fails only on a thread that is being stopped.
  napi_make_callback(env, listener->context, Napi::Object::New(env), listener->callback.Value(), 0, nullptr, nullptr);
}

void OnClosed(uv_handle_t* signal) {
  auto* listener = static_cast<Listener*>(signal->data);
  const napi_async_cleanup_hook_handle cleanup = listener->cleanup;
  delete listener;
  napi_remove_async_cleanup_hook(cleanup);
}

void OnThreadEnd(napi_async_cleanup_hook_handle, void* listener) {
  uv_close(reinterpret_cast<uv_handle_t*>(&static_cast<Listener*>(listener)->signal), OnClosed);
}

}  // namespace

void OnLeaseSignal(const Napi::CallbackInfo& info) {
  const Napi::Env env = info.Env();
  uv_loop_t* loop;
  NAPI_THROW_IF_FAILED_VOID(env, napi_get_uv_event_loop(env, &loop));
  auto made = std::make_unique<Listener>(env, info[0].As<Napi::Function>());
  if (const int error = uv_signal_init(loop, &made->signal)) throw Napi::Error::New(env, uv_strerror(error));
  Listener* listener = made.release();  // OnClosed deletes it.
  listener->signal.data = listener;
  uv_unref(reinterpret_cast<uv_handle_t*>(&listener->signal));
  NAPI_THROW_IF_FAILED_VOID(env, napi_add_async_cleanup_hook(env, OnThreadEnd, listener, &listener->cleanup));
  if (const int error = uv_signal_start(&listener->signal, OnSignal, kLeaseSignal)) {
    throw Napi::Error::New(env, uv_strerror(error));
  }
}

}  // namespace fedfs
