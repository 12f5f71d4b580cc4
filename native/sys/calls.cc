#include "calls.h"

#include <fcntl.h>
#include <poll.h>
#include <sys/file.h>
#include <sys/inotify.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/sysmacros.h>
#include <sys/uio.h>
#include <sys/xattr.h>
#include <unistd.h>

#include <csignal>
#include <cstdio>
#include <cstring>

#include "lease-signal.h"

namespace fedfs {
namespace {

// Names the very file that `fd` holds, even a symbolic link, for the calls that refuse an O_PATH descriptor.
std::string ProcPath(int fd) { return "/proc/self/fd/" + std::to_string(fd); }

// A `file_handle`, with room for the longest.
struct FileHandle {
  uint32_t bytes;
  int32_t type;
  unsigned char data[MAX_HANDLE_SZ];
};

// Empty where the file system, the kernel or a seccomp filter gives none.
FileHandle HandleOf(int fd) {
  constexpr int kOnlyToCompare = 0x200;  // AT_HANDLE_FID, which overlayfs needs, and kernels before 6.5 refuse.
  for (const int flags : {0, kOnlyToCompare}) {
    FileHandle handle{MAX_HANDLE_SZ, 0, {}};
    int mount_id;
    if (syscall(SYS_name_to_handle_at, fd, "", &handle, &mount_id, flags | AT_EMPTY_PATH) == 0) return handle;
    if (errno != EOPNOTSUPP) break;
  }
  return {};
}

// As `decodeStat` in src/store/native-system.ts reads them.
struct StatFields {
  double mode, nlink, uid, gid, rdev, size, blocks;
  uint64_t dev, ino;
  int64_t atime_ns, mtime_ns, ctime_ns, birthtime_ns;
  FileHandle handle;
};

// A disk can hold times beyond the year 2262, where 64 bits of nanoseconds end.
int64_t Nanoseconds(const statx_timestamp& time) {
  constexpr int64_t kNsPerSecond = 1'000'000'000;
  constexpr int64_t kMaxSeconds = INT64_MAX / kNsPerSecond - 1;
  if (time.tv_sec > kMaxSeconds) return kMaxSeconds * kNsPerSecond;
  if (time.tv_sec < -kMaxSeconds) return -kMaxSeconds * kNsPerSecond;
  return time.tv_sec * kNsPerSecond + time.tv_nsec;
}

Result Statx(int fd, Span out) {
  if (out.size != sizeof(StatFields)) return -EINVAL;
  struct statx file;
  if (statx(fd, "", AT_EMPTY_PATH | AT_SYMLINK_NOFOLLOW, STATX_BASIC_STATS | STATX_BTIME, &file) < 0) return -errno;
  const StatFields fields{
      static_cast<double>(file.stx_mode),
      static_cast<double>(file.stx_nlink),
      static_cast<double>(file.stx_uid),
      static_cast<double>(file.stx_gid),
      static_cast<double>(makedev(file.stx_rdev_major, file.stx_rdev_minor)),
      static_cast<double>(file.stx_size),
      static_cast<double>(file.stx_blocks),
      makedev(file.stx_dev_major, file.stx_dev_minor),
      file.stx_ino,
      Nanoseconds(file.stx_atime),
      Nanoseconds(file.stx_mtime),
      Nanoseconds(file.stx_ctime),
      file.stx_mask & STATX_BTIME ? Nanoseconds(file.stx_btime) : 0,
      HandleOf(fd),
  };
  std::memcpy(out.data, &fields, sizeof fields);
  return 0;
}

struct flock RangeLock(int type, int64_t start, int64_t length) {
  struct flock lock {};
  lock.l_type = static_cast<short>(type);
  lock.l_whence = SEEK_SET;
  lock.l_start = start;
  lock.l_len = length;
  return lock;
}

}  // namespace

Result Open(Root root, const Bytes& path, int flags, int mode) { return OpenBeneath(root, path, flags, mode); }

Result Lstat(Root root, const Bytes& path, Span fields) {
  // Holding the file makes its attributes and its handle those of one file.
  const Result held = OpenBeneath(root, path, O_PATH, 0);
  if (held < 0) return held;
  const Result result = Fstat(static_cast<int>(held), fields);
  close(static_cast<int>(held));
  return result;
}

Result Mkdir(Root root, const Bytes& path, int mode) {
  return Parent(root, path).With([&](int at, const char* name) { return ResultOf(mkdirat(at, name, mode)); });
}

Result Mknod(Root root, const Bytes& path, int mode, int64_t device) {
  return Parent(root, path).With([&](int at, const char* name) { return ResultOf(mknodat(at, name, mode, device)); });
}

Result Symlink(Root root, const Bytes& path, const Bytes& target) {
  return Parent(root, path).With(
      [&](int at, const char* name) { return ResultOf(symlinkat(target.c_str(), at, name)); });
}

Result Readlink(Root root, const Bytes& path, Span target) {
  return Parent(root, path).With(
      [&](int at, const char* name) { return ResultOf(readlinkat(at, name, target.data, target.size)); });
}

Result Link(Root root, const Bytes& from, const Bytes& to) {
  return Parent(root, from).With([&](int from_at, const char* from_name) {
    return Parent(root, to).With(
        [&](int to_at, const char* to_name) { return ResultOf(linkat(from_at, from_name, to_at, to_name, 0)); });
  });
}

Result Rename(Root root, const Bytes& from, const Bytes& to, bool replace) {
  constexpr unsigned kNoReplace = 1;
  return Parent(root, from).With([&](int from_at, const char* from_name) {
    return Parent(root, to).With([&](int to_at, const char* to_name) {
      return ResultOf(replace ? renameat(from_at, from_name, to_at, to_name)
                              : syscall(SYS_renameat2, from_at, from_name, to_at, to_name, kNoReplace));
    });
  });
}

Result Unlink(Root root, const Bytes& path) {
  return Parent(root, path).With([](int at, const char* name) { return ResultOf(unlinkat(at, name, 0)); });
}

Result Rmdir(Root root, const Bytes& path) {
  return Parent(root, path).With([](int at, const char* name) { return ResultOf(unlinkat(at, name, AT_REMOVEDIR)); });
}

Result Reopen(int fd, int flags) { return ResultOf(open(ProcPath(fd).c_str(), flags | O_CLOEXEC)); }

Result Close(int fd) { return ResultOf(close(fd)); }

Result Fstat(int fd, Span fields) { return Statx(fd, fields); }

Result Chown(int fd, int64_t uid, int64_t gid) { return ResultOf(fchownat(fd, "", uid, gid, AT_EMPTY_PATH)); }

Result Chmod(int fd, int mode) {
  const Result result = ResultOf(fchmod(fd, mode));
  return result == -EBADF ? ResultOf(chmod(ProcPath(fd).c_str(), mode)) : result;
}

Result Utimes(int fd, int64_t access_s, int access_ns, int64_t modify_s, int modify_ns) {
  const timespec times[] = {{access_s, access_ns}, {modify_s, modify_ns}};
  const Result result = ResultOf(futimens(fd, times));
  return result == -EBADF ? ResultOf(utimensat(AT_FDCWD, ProcPath(fd).c_str(), times, 0)) : result;
}

Result GetXattr(int fd, const Bytes& key, Span value) {
  return ResultOf(getxattr(ProcPath(fd).c_str(), key.c_str(), value.data, value.size));
}

Result ListXattrs(int fd, Span keys) { return ResultOf(listxattr(ProcPath(fd).c_str(), keys.data, keys.size)); }

Result SetXattr(int fd, const Bytes& key, Span value, int flags) {
  return ResultOf(setxattr(ProcPath(fd).c_str(), key.c_str(), value.data, value.size, flags));
}

Result RemoveXattr(int fd, const Bytes& key) { return ResultOf(removexattr(ProcPath(fd).c_str(), key.c_str())); }

Result Read(int fd, Span buffer, int64_t offset) { return ResultOf(pread(fd, buffer.data, buffer.size, offset)); }

Result ReadCached(int fd, Span buffer, int64_t offset) {
  constexpr int kNoWait = 0x8;  // RWF_NOWAIT, since Linux 4.14; before it the call gives ENOTSUP.
  const iovec piece{buffer.data, buffer.size};
  return ResultOf(preadv2(fd, &piece, 1, offset, kNoWait));
}

Result Write(int fd, Span data, int64_t offset) { return ResultOf(pwrite(fd, data.data, data.size, offset)); }

Result WillRead(int fd, int64_t offset, int64_t length) {
  return -posix_fadvise(fd, offset, length, POSIX_FADV_WILLNEED);
}

Result Append(int fd, Span data) {
  constexpr int kAppend = 0x10;  // RWF_APPEND, since Linux 4.16; before it the call gives ENOTSUP.
  const iovec piece{data.data, data.size};
  return ResultOf(pwritev2(fd, &piece, 1, 0, kAppend));
}

Result Sync(int fd, bool data_only) { return ResultOf(TEMP_FAILURE_RETRY(data_only ? fdatasync(fd) : fsync(fd))); }

Result Allocate(int fd, int mode, int64_t offset, int64_t length) {
  return ResultOf(fallocate(fd, mode, offset, length));
}

// The kernel makes a reflink where it can.
Result CopyRange(int from, int to, int64_t offset, int64_t length) {
  off64_t from_offset = offset, to_offset = offset;
  return ResultOf(copy_file_range(from, &from_offset, to, &to_offset, static_cast<size_t>(length), 0));
}

Result Seek(int fd, int64_t offset, bool to_hole) {
  return ResultOf(lseek(fd, offset, to_hole ? SEEK_HOLE : SEEK_DATA));
}

// A write lease is granted only on a file's one descriptor.
Result TakeLease(int fd) {
  if (fcntl(fd, F_SETSIG, kLeaseSignal) < 0) return -errno;
  return ResultOf(fcntl(fd, F_SETLEASE, F_WRLCK));
}

Result EndLease(int fd) { return ResultOf(fcntl(fd, F_SETLEASE, F_UNLCK)); }

// A lease that is being broken shows as what it must become.
Result IsLeaseIntact(int fd) { return fcntl(fd, F_GETLEASE) == F_WRLCK; }

Result IsShared(int fd) {
  const Result taken = TakeLease(fd);
  if (taken < 0) return taken == -EAGAIN ? 1 : taken;
  return EndLease(fd);
}

// A read lease is granted only on a file that nobody has open for writing.
Result HasWriter(int fd) {
  if (fcntl(fd, F_SETSIG, kLeaseSignal) < 0) return -errno;
  const Result taken = ResultOf(fcntl(fd, F_SETLEASE, F_RDLCK));
  if (taken < 0) return taken == -EAGAIN ? 1 : taken;
  return EndLease(fd);
}

Result Duplicate(int fd) { return ResultOf(fcntl(fd, F_DUPFD_CLOEXEC, 0)); }

Result DuplicateOnto(int from, int to) { return ResultOf(dup3(from, to, O_CLOEXEC)); }

Result Flock(int fd, int operation) { return ResultOf(flock(fd, operation | LOCK_NB)); }

Result LockRange(int fd, int type, int64_t start, int64_t length) {
  struct flock lock = RangeLock(type, start, length);
  return ResultOf(fcntl(fd, F_OFD_SETLK, &lock));
}

// Fills `fields` with the type, start and length of a lock in the way, as `decodeLock` in native-system.ts reads them.
Result FindLock(int fd, int type, int64_t start, int64_t length, Span fields) {
  struct flock lock = RangeLock(type, start, length);
  if (fcntl(fd, F_OFD_GETLK, &lock) < 0) return -errno;
  const double found[] = {static_cast<double>(lock.l_type), static_cast<double>(lock.l_start),
                          static_cast<double>(lock.l_len)};
  if (fields.size != sizeof found) return -EINVAL;
  std::memcpy(fields.data, found, sizeof found);
  return 0;
}

Result Getdents(int fd, Span records) { return ResultOf(syscall(SYS_getdents64, fd, records.data, records.size)); }

Result OpenInotify() { return ResultOf(inotify_init1(IN_NONBLOCK | IN_CLOEXEC)); }

Result AddWatch(int inotify, int fd, uint32_t mask) {
  return ResultOf(inotify_add_watch(inotify, ProcPath(fd).c_str(), mask));
}

Result RemoveWatch(int inotify, int watch) { return ResultOf(inotify_rm_watch(inotify, watch)); }

Result ReadEvents(int inotify, Span events) { return ResultOf(read(inotify, events.data, events.size)); }

Result HasPriorityEvent(int fd) {
  pollfd asked{fd, POLLPRI, 0};
  return ResultOf(poll(&asked, 1, 0));
}

}  // namespace fedfs
