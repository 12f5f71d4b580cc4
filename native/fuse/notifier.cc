#include "notifier.h"

#include <fcntl.h>
#include <linux/fuse.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <csignal>
#include <cstring>
#include <future>
#include <string>
#include <thread>

namespace {

constexpr long kCloseRange = 436;  // Linux 5.9; the same number on every architecture that Node runs on.
constexpr unsigned kCloseRangeUnshare = 2;

struct Notification {
  fuse_out_header header;
  char body[8192];
};

// These threads can wait, beyond SIGKILL's reach, for this process or for a lock whose holder does. Were the descriptor
// table shared, that would keep all of a dead node's sockets open, and the pipe by which its mount is cleared.
bool KeepOnly(int one, int other) {
  const auto [low, high] = std::minmax<unsigned>({static_cast<unsigned>(one), static_cast<unsigned>(other)});
  if (syscall(kCloseRange, high + 1, ~0U, kCloseRangeUnshare) != 0) return false;
  if (low > 0) syscall(kCloseRange, 0, low - 1, 0);
  if (high > low + 1) syscall(kCloseRange, low + 1, high - 1, 0);
  return true;
}

bool Receive(int socket, void* buffer, size_t size) {
  return recv(socket, buffer, size, MSG_WAITALL) == static_cast<ssize_t>(size);
}

void Relay(int socket, int device) {
  Notification message;
  while (Receive(socket, &message.header, sizeof message.header)) {
    const size_t body_size = message.header.len - sizeof message.header;
    if (body_size > sizeof message.body || !Receive(socket, message.body, body_size)) break;
    const size_t unreadable = message.header.error == FUSE_NOTIFY_STORE ? 1 : 0;
    const iovec parts[] = {{&message, message.header.len}, {nullptr, unreadable}};
    message.header.len += unreadable;
    const char error = writev(device, parts, 2) < 0 ? errno : 0;
    if (send(socket, &error, 1, MSG_NOSIGNAL) != 1) break;
  }
}

// `names` holds the mount point and then each name, all ended by NULs. No symbolic link is followed.
int LookUp(const std::string& names) {
  int directory = AT_FDCWD;
  for (size_t at = 0; at < names.size(); at += std::strlen(&names[at]) + 1) {
    const int next = openat(directory, &names[at], O_PATH | O_NOFOLLOW | O_CLOEXEC);
    const int error = errno;
    if (directory != AT_FDCWD) close(directory);
    if (next < 0) return error;
    directory = next;
  }
  if (directory == AT_FDCWD) return ENOENT;
  // Only for its effect on the kernel's attributes.
  struct stat status;
  fstat(directory, &status);
  close(directory);
  return 0;
}

void Walk(int socket, int /* device */) {
  for (uint16_t size; Receive(socket, &size, sizeof size);) {
    std::string names(size, '\0');
    if (!Receive(socket, names.data(), size)) break;
    const char error = LookUp(names);
    if (send(socket, &error, 1, MSG_NOSIGNAL) != 1) break;
  }
}

struct Started {
  bool has_own_table;
  int id;
};

// `device` is -1 for a thread that needs none.
void Run(void (*serve)(int, int), int socket, int device, std::promise<Started> started) {
  sigset_t all;
  sigfillset(&all);
  pthread_sigmask(SIG_BLOCK, &all, nullptr);
  started.set_value({KeepOnly(socket, device < 0 ? socket : device), static_cast<int>(syscall(SYS_gettid))});
  serve(socket, device);
  if (device >= 0) close(device);
  close(socket);
}

Thread Start(void (*serve)(int, int), int device) {
  int ends[2];
  if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends) != 0) return {-1, 0};
  const int copy = device < 0 ? -1 : fcntl(device, F_DUPFD_CLOEXEC, 0);
  int error = device >= 0 && copy < 0 ? errno : 0;
  Started started{};
  if (!error) {
    try {
      std::promise<Started> promise;
      auto future = promise.get_future();
      std::thread(Run, serve, ends[1], copy, std::move(promise)).detach();
      started = future.get();
      if (!started.has_own_table) return {ends[0], started.id};
    } catch (const std::system_error& failure) {
      error = failure.code().value();
    }
    if (copy >= 0) close(copy);
  }
  close(ends[1]);
  if (!error) return {ends[0], started.id};
  close(ends[0]);
  errno = error;
  return {-1, 0};
}

}  // namespace

Thread StartNotifier(int device) { return Start(Relay, device); }

Thread StartWalker() { return Start(Walk, -1); }
