// The system calls of a FUSE server that Node lacks. The protocol itself is in src/frontends/fuse.
#include <napi.h>
#include <sys/mount.h>
#include <sys/socket.h>

#include <cerrno>
#include <cstring>
#include <string>

#include "check.h"
#include "device.h"
#include "handover.h"
#include "notifier.h"

namespace {

std::string Text(Napi::Value value) { return value.As<Napi::String>(); }

void Mount(const Napi::CallbackInfo& info) {
  const auto source = Text(info[0]), target = Text(info[1]), type = Text(info[2]), options = Text(info[3]);
  Check(info.Env(), mount(source.c_str(), target.c_str(), type.c_str(), MS_NOSUID | MS_NODEV, options.c_str()));
}

void Unmount(const Napi::CallbackInfo& info) {
  const auto target = Text(info[0]);
  Check(info.Env(), umount2(target.c_str(), MNT_DETACH));
}

Napi::Value SocketPair(const Napi::CallbackInfo& info) {
  int ends[2];
  Check(info.Env(), socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends));
  auto pair = Napi::Array::New(info.Env(), 2);
  pair.Set(0U, ends[0]);
  pair.Set(1U, ends[1]);
  return pair;
}

Napi::Value ReceiveDescriptor(const Napi::CallbackInfo& info) {
  char byte;
  iovec data{&byte, 1};
  alignas(cmsghdr) char control[CMSG_SPACE(sizeof(int))];
  msghdr message{};
  message.msg_iov = &data;
  message.msg_iovlen = 1;
  message.msg_control = control;
  message.msg_controllen = sizeof control;
  Check(info.Env(), recvmsg(info[0].As<Napi::Number>(), &message, MSG_DONTWAIT | MSG_CMSG_CLOEXEC));

  const cmsghdr* header = CMSG_FIRSTHDR(&message);
  if (!header || header->cmsg_type != SCM_RIGHTS) throw Napi::Error::New(info.Env(), "no descriptor was sent");
  int fd;
  std::memcpy(&fd, CMSG_DATA(header), sizeof fd);
  return Napi::Number::New(info.Env(), fd);
}

Napi::Value Notifier(const Napi::CallbackInfo& info) {
  return Napi::Number::New(info.Env(), Check(info.Env(), StartNotifier(info[0].As<Napi::Number>()).socket));
}

Napi::Value Walker(const Napi::CallbackInfo& info) {
  const Thread thread = StartWalker();
  Check(info.Env(), thread.socket);
  auto pair = Napi::Array::New(info.Env(), 2);
  pair.Set(0U, thread.socket);
  pair.Set(1U, thread.id);
  return pair;
}

Napi::Object Init(Napi::Env env, Napi::Object exports) {
  exports["Device"] = Device::Class(env);
  exports["mount"] = Napi::Function::New<Mount>(env);
  exports["unmount"] = Napi::Function::New<Unmount>(env);
  exports["socketPair"] = Napi::Function::New<SocketPair>(env);
  exports["receiveDescriptor"] = Napi::Function::New<ReceiveDescriptor>(env);
  exports["startNotifier"] = Napi::Function::New<Notifier>(env);
  exports["startWalker"] = Napi::Function::New<Walker>(env);
  ExportHandover(env, exports);
  return exports;
}

}  // namespace

NODE_API_MODULE(fuse, Init)
