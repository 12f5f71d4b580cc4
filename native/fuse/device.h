#pragma once

#include <napi.h>
#include <uv.h>

// Owns an open /dev/fuse, and tells JavaScript when it has requests. See src/frontends/fuse/addon.ts for the calls.
class Device : public Napi::ObjectWrap<Device> {
 public:
  static Napi::Function Class(Napi::Env env);

  explicit Device(const Napi::CallbackInfo& info);
  ~Device() override;

 private:
  static void OnReadable(uv_poll_t* poll, int status, int events);
  static void OnThreadExit(void* device);

  Napi::Value Read(const Napi::CallbackInfo& info);
  Napi::Value Send(const Napi::CallbackInfo& info);
  Napi::Value OpenBacking(const Napi::CallbackInfo& info);
  void CloseBacking(const Napi::CallbackInfo& info);
  void Close(const Napi::CallbackInfo& info);
  void Release();

  int fd_ = -1;
  uv_poll_t* poll_ = nullptr;  // Freed by libuv's close callback, which may run after this object has gone.
  Napi::FunctionReference serve_one_;
  Napi::AsyncContext context_;
};
