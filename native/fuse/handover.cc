#include "handover.h"

#include <fcntl.h>
#include <linux/fuse.h>
#include <sys/ioctl.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

#include <cstddef>
#include <cstring>
#include <string>

#include "check.h"

namespace {

using Arguments = const Napi::CallbackInfo&;

constexpr int kBacklog = 16;

int Descriptor(Napi::Value value) { return value.As<Napi::Number>(); }

// Gives `fd` to JavaScript, or closes it if the call that was to set it up has failed.
Napi::Value Finish(Napi::Env env, int fd, int result) {
  const int code = errno;
  if (result < 0) close(fd);
  errno = code;
  Check(env, result);
  return Napi::Number::New(env, fd);
}

Napi::Value CloneDevice(Arguments info) {
  uint32_t original = Descriptor(info[0]);
  const int fd = Check(info.Env(), open("/dev/fuse", O_RDWR | O_CLOEXEC));
  return Finish(info.Env(), fd, ioctl(fd, FUSE_DEV_IOC_CLONE, &original));
}

template <bool kListens>
Napi::Value AbstractSocket(Arguments info) {
  sockaddr_un address{AF_UNIX, {}};
  const std::string name = info[0].As<Napi::String>();
  const socklen_t size = offsetof(sockaddr_un, sun_path) + 1 + name.copy(address.sun_path + 1, sizeof address.sun_path - 1);
  const auto* generic = reinterpret_cast<sockaddr*>(&address);
  const int fd = Check(info.Env(), socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0));
  if (!kListens) return Finish(info.Env(), fd, connect(fd, generic, size));
  return Finish(info.Env(), fd, bind(fd, generic, size) < 0 ? -1 : listen(fd, kBacklog));
}

Napi::Value Accept(Arguments info) {
  const int fd = accept4(Descriptor(info[0]), nullptr, nullptr, SOCK_CLOEXEC | SOCK_NONBLOCK);
  return fd < 0 ? info.Env().Undefined() : Napi::Number::New(info.Env(), fd);
}

Napi::Value PeerUser(Arguments info) {
  ucred peer{};
  socklen_t size = sizeof peer;
  Check(info.Env(), getsockopt(Descriptor(info[0]), SOL_SOCKET, SO_PEERCRED, &peer, &size));
  return Napi::Number::New(info.Env(), peer.uid);
}

void SendDescriptor(Arguments info) {
  char byte = 0;
  iovec data{&byte, 1};
  alignas(cmsghdr) char control[CMSG_SPACE(sizeof(int))] = {};
  msghdr message{};
  message.msg_iov = &data;
  message.msg_iovlen = 1;
  message.msg_control = control;
  message.msg_controllen = sizeof control;
  cmsghdr* header = CMSG_FIRSTHDR(&message);
  header->cmsg_level = SOL_SOCKET;
  header->cmsg_type = SCM_RIGHTS;
  header->cmsg_len = CMSG_LEN(sizeof(int));
  const int fd = Descriptor(info[1]);
  std::memcpy(CMSG_DATA(header), &fd, sizeof fd);
  Check(info.Env(), sendmsg(Descriptor(info[0]), &message, MSG_NOSIGNAL));
}

void Close(Arguments info) { close(Descriptor(info[0])); }

}  // namespace

void ExportHandover(Napi::Env env, Napi::Object exports) {
  exports["cloneDevice"] = Napi::Function::New<CloneDevice>(env);
  exports["listen"] = Napi::Function::New<AbstractSocket<true>>(env);
  exports["connect"] = Napi::Function::New<AbstractSocket<false>>(env);
  exports["accept"] = Napi::Function::New<Accept>(env);
  exports["peerUser"] = Napi::Function::New<PeerUser>(env);
  exports["sendDescriptor"] = Napi::Function::New<SendDescriptor>(env);
  exports["close"] = Napi::Function::New<Close>(env);
}
