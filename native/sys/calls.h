// The system calls, as `Calls` in src/store/native-system.ts describes them. Any thread may make them.
#pragma once

#include <cstddef>

#include "beneath.h"

namespace fedfs {

// A typed array's memory.
struct Span {
  char* data;
  size_t size;
};

// Latin-1: a character is a byte.
using Bytes = std::string;

Result Open(Root root, const Bytes& path, int flags, int mode);
Result Lstat(Root root, const Bytes& path, Span fields);
Result Mkdir(Root root, const Bytes& path, int mode);
Result Mknod(Root root, const Bytes& path, int mode, int64_t device);
Result Symlink(Root root, const Bytes& path, const Bytes& target);
Result Readlink(Root root, const Bytes& path, Span target);
Result Link(Root root, const Bytes& from, const Bytes& to);
Result Rename(Root root, const Bytes& from, const Bytes& to, bool replace);
Result Unlink(Root root, const Bytes& path);
Result Rmdir(Root root, const Bytes& path);

// These also take an O_PATH descriptor.
Result Reopen(int fd, int flags);
Result Close(int fd);
Result Fstat(int fd, Span fields);
Result Chown(int fd, int64_t uid, int64_t gid);
Result Chmod(int fd, int mode);
Result Utimes(int fd, int64_t access_s, int access_ns, int64_t modify_s, int modify_ns);
Result GetXattr(int fd, const Bytes& key, Span value);
Result ListXattrs(int fd, Span keys);
Result SetXattr(int fd, const Bytes& key, Span value, int flags);
Result RemoveXattr(int fd, const Bytes& key);

Result Read(int fd, Span buffer, int64_t offset);
Result ReadCached(int fd, Span buffer, int64_t offset);
Result Write(int fd, Span data, int64_t offset);
Result WillRead(int fd, int64_t offset, int64_t length);
Result Append(int fd, Span data);
Result Sync(int fd, bool data_only);
Result Allocate(int fd, int mode, int64_t offset, int64_t length);
Result CopyRange(int from, int to, int64_t offset, int64_t length);
Result Seek(int fd, int64_t offset, bool to_hole);
Result IsShared(int fd);
Result HasWriter(int fd);
Result TakeLease(int fd);
Result EndLease(int fd);
Result IsLeaseIntact(int fd);
Result Duplicate(int fd);
Result DuplicateOnto(int from, int to);
Result Flock(int fd, int operation);
Result LockRange(int fd, int type, int64_t start, int64_t length);
Result FindLock(int fd, int type, int64_t start, int64_t length, Span fields);
Result Getdents(int fd, Span records);

Result OpenInotify();
Result AddWatch(int inotify, int fd, uint32_t mask);
Result RemoveWatch(int inotify, int watch);
Result ReadEvents(int inotify, Span events);
Result HasPriorityEvent(int fd);

}  // namespace fedfs
