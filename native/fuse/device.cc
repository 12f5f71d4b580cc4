#include "device.h"

#include <linux/fuse.h>
#include <sys/ioctl.h>
#include <sys/uio.h>
#include <unistd.h>

#include <cerrno>
#include <memory>

namespace {

// The rest of the event loop gets its turn after this many.
constexpr int kRequestsPerTurn = 32;

// Protocol 7.40, which is newer than the headers of many systems whose kernels have it.
struct BackingMap {
  int32_t fd;
  uint32_t flags;
  uint64_t padding;
};
constexpr auto kBackingOpen = _IOW(229, 1, BackingMap);
constexpr auto kBackingClose = _IOW(229, 2, uint32_t);

Napi::Value ResultOf(Napi::Env env, ssize_t result) { return Napi::Number::New(env, result < 0 ? -errno : result); }

iovec BytesOf(Napi::Value array) {
  iovec bytes{};
  NAPI_THROW_IF_FAILED(
      array.Env(), napi_get_typedarray_info(array.Env(), array, nullptr, &bytes.iov_len, &bytes.iov_base, nullptr, nullptr),
      bytes);
  return bytes;
}

}  // namespace

Napi::Function Device::Class(Napi::Env env) {
  return DefineClass(env, "Device",
                     {InstanceMethod<&Device::Read>("read"), InstanceMethod<&Device::Send>("send"),
                      InstanceMethod<&Device::OpenBacking>("openBacking"),
                      InstanceMethod<&Device::CloseBacking>("closeBacking"), InstanceMethod<&Device::Close>("close")});
}

Device::Device(const Napi::CallbackInfo& info)
    : ObjectWrap(info), serve_one_(Napi::Persistent(info[1].As<Napi::Function>())), context_(info.Env(), "FuseDevice") {
  const int fd = info[0].As<Napi::Number>();
  uv_loop_t* loop;
  NAPI_THROW_IF_FAILED_VOID(Env(), napi_get_uv_event_loop(Env(), &loop));
  auto poll = std::make_unique<uv_poll_t>();
  // This also makes the descriptor non-blocking.
  if (const int error = uv_poll_init(loop, poll.get(), fd)) throw Napi::Error::New(Env(), uv_strerror(error));
  fd_ = fd;
  poll_ = poll.release();
  poll_->data = this;
  uv_poll_start(poll_, UV_READABLE, OnReadable);
  napi_add_env_cleanup_hook(Env(), OnThreadExit, this);
  Ref();
}

Device::~Device() { Release(); }

void Device::OnThreadExit(void* device) { static_cast<Device*>(device)->Release(); }

// An unmount shows as an error here, after which libuv polls no more; `read` then says ENODEV.
void Device::OnReadable(uv_poll_t* poll, int, int) {
  auto* device = static_cast<Device*>(poll->data);
  const Napi::Env env = device->Env();
  const Napi::HandleScope scope(env);
  const Napi::Object self = device->Value();
  try {
    // Promises settle after each callback, so a request that needs no other node is answered before the next is read.
    for (int served = 0; served < kRequestsPerTurn && device->poll_; served++) {
      if (!device->serve_one_.MakeCallback(self, {}, device->context_).ToBoolean()) break;
    }
  } catch (const Napi::Error& error) {
    napi_fatal_exception(env, error.Value());
  }
}

Napi::Value Device::Read(const Napi::CallbackInfo& info) {
  const iovec buffer = BytesOf(info[0]);
  return ResultOf(Env(), read(fd_, buffer.iov_base, buffer.iov_len));
}

Napi::Value Device::Send(const Napi::CallbackInfo& info) {
  fuse_out_header header{};
  const auto part = [&](size_t index) { return info[index].IsUndefined() ? iovec{} : BytesOf(info[index]); };
  const iovec parts[] = {{&header, sizeof header}, part(2), part(3)};
  header.unique = info[0].As<Napi::Number>().Int64Value();
  header.error = info[1].As<Napi::Number>();
  header.len = sizeof header + parts[1].iov_len + parts[2].iov_len;
  return ResultOf(Env(), writev(fd_, parts, 3));
}

Napi::Value Device::OpenBacking(const Napi::CallbackInfo& info) {
  BackingMap map{info[0].As<Napi::Number>(), 0, 0};
  return ResultOf(Env(), ioctl(fd_, kBackingOpen, &map));
}

void Device::CloseBacking(const Napi::CallbackInfo& info) {
  uint32_t id = info[0].As<Napi::Number>();
  ioctl(fd_, kBackingClose, &id);
}

void Device::Close(const Napi::CallbackInfo&) {
  if (!poll_) return;
  Release();
  Unref();
}

void Device::Release() {
  if (!poll_) return;
  napi_remove_env_cleanup_hook(Env(), OnThreadExit, this);
  uv_close(reinterpret_cast<uv_handle_t*>(poll_), [](uv_handle_t* poll) { delete reinterpret_cast<uv_poll_t*>(poll); });
  poll_ = nullptr;
  close(fd_);
  fd_ = -1;
}
