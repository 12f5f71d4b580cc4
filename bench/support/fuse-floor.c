// The least that a FUSE server can do: one thread passes each request on to a directory, and the kernel may keep every
// answer for good. No mount that keeps several nodes coherent can be faster.
//
// Usage (as root): fuse-floor DIRECTORY MOUNT [OPERATIONS_PER_SECOND]
//
// It prints "ready" once it has mounted. From SIGUSR1 until SIGUSR2, it serves only so many reads and writes a second.
// Under a loop device, that makes a slow disk.
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <linux/fuse.h>
#include <sched.h>
#include <signal.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mount.h>
#include <sys/stat.h>
#include <time.h>
#include <unistd.h>

enum { MAX_PAGES = 256, MAX_IO_BYTES = MAX_PAGES * 4096, KEPT_SECONDS = 86400, NS_PER_SECOND = 1000000000, NO_REPLY = -1 };

static struct {
  struct fuse_in_header header;
  union {
    char name[MAX_IO_BYTES + 4096];
    struct fuse_init_in init;
    struct fuse_mkdir_in mkdir;
    struct fuse_create_in create;
    struct fuse_open_in open;
    struct fuse_read_in read;
    struct fuse_write_in write;
    struct fuse_release_in release;
    struct fuse_batch_forget_in forget;
  };
} request;

static struct {
  struct fuse_out_header header;
  union {
    char data[MAX_IO_BYTES];
    struct fuse_init_out init;
    struct fuse_attr_out attributes;
    struct fuse_open_out open;
    struct fuse_write_out write;
    struct {
      struct fuse_entry_out entry;
      struct fuse_open_out created;
    };
  };
} reply;

static long operation_ns;
static volatile sig_atomic_t is_slow;

static void check(bool is_fine, const char *what) {
  if (is_fine) return;
  perror(what);
  exit(1);
}

// Each entry that the kernel is given has a path of its own, whose address is the node id, until the kernel forgets it.
static char *own_path(void) { return request.header.nodeid == FUSE_ROOT_ID ? "." : (char *)request.header.nodeid; }

static const char *path_to(const void *name) {
  static char path[2 * 4096];
  snprintf(path, sizeof path, "%.4096s/%.255s", own_path(), (const char *)name);
  return path;
}

// This, and all that answer a request, give 0 or an errno.
static int answer(size_t bytes) {
  reply.header.len += bytes;
  return 0;
}

static int describe(const char *path, int fd, struct fuse_attr *attributes) {
  struct stat status;
  if (fd < 0 ? lstat(path, &status) : fstat(fd, &status)) return errno;
  *attributes = (struct fuse_attr){.ino = status.st_ino, .mode = status.st_mode, .nlink = status.st_nlink};
  attributes->size = status.st_size, attributes->blocks = status.st_blocks, attributes->mtime = status.st_mtime;
  attributes->uid = status.st_uid, attributes->gid = status.st_gid;
  return 0;
}

static int answer_entry(const char *path, int fd) {
  reply.entry = (struct fuse_entry_out){.entry_valid = KEPT_SECONDS, .attr_valid = KEPT_SECONDS};
  if (describe(path, fd, &reply.entry.attr)) return errno;
  reply.entry.nodeid = (uintptr_t)strdup(path);
  return answer(sizeof reply.entry);
}

static int answer_open(struct fuse_open_out *opened, int fd) {
  *opened = (struct fuse_open_out){.fh = fd, .open_flags = FOPEN_KEEP_CACHE};
  return fd < 0 ? errno : answer(sizeof *opened);
}

static int create_file(void) {
  const char *path = path_to(&request.create + 1);
  int fd = open(path, request.create.flags, request.create.mode);
  return fd < 0 || answer_entry(path, fd) ? errno : answer_open(&reply.created, fd);
}

static void forget(uint64_t id) {
  if (id != FUSE_ROOT_ID) free((char *)id);
}

// A sleep that ends late shortens the next, so the rate holds on a busy host. Idle time is not made up for.
static void take_disk_time(void) {
  static long free_at_ns;
  if (!is_slow) return;
  struct timespec time;
  clock_gettime(CLOCK_MONOTONIC, &time);
  long now_ns = time.tv_sec * NS_PER_SECOND + time.tv_nsec;
  free_at_ns = (now_ns > free_at_ns + operation_ns ? now_ns : free_at_ns) + operation_ns;
  time = (struct timespec){free_at_ns / NS_PER_SECOND, free_at_ns % NS_PER_SECOND};
  clock_nanosleep(CLOCK_MONOTONIC, TIMER_ABSTIME, &time, NULL);
}

static int serve(void) {
  ssize_t bytes;
  switch (request.header.opcode) {
    case FUSE_INIT:
      reply.init = (struct fuse_init_out){.major = FUSE_KERNEL_VERSION, .minor = FUSE_KERNEL_MINOR_VERSION};
      reply.init.flags = FUSE_ASYNC_READ | FUSE_ATOMIC_O_TRUNC | FUSE_BIG_WRITES | FUSE_MAX_PAGES;
      reply.init.max_readahead = request.init.max_readahead;
      reply.init.max_write = MAX_IO_BYTES, reply.init.max_pages = MAX_PAGES;
      return answer(sizeof reply.init);
    case FUSE_LOOKUP:
      return answer_entry(path_to(request.name), -1);
    case FUSE_GETATTR:
      reply.attributes = (struct fuse_attr_out){.attr_valid = KEPT_SECONDS};
      return describe(own_path(), -1, &reply.attributes.attr) ? errno : answer(sizeof reply.attributes);
    case FUSE_MKDIR:
      return mkdir(path_to(&request.mkdir + 1), request.mkdir.mode) ? errno : answer_entry(path_to(&request.mkdir + 1), -1);
    case FUSE_CREATE:
      return create_file();
    case FUSE_OPEN:
      return answer_open(&reply.open, open(own_path(), request.open.flags & (O_ACCMODE | O_TRUNC)));
    case FUSE_READ:
      take_disk_time();
      bytes = pread(request.read.fh, reply.data, request.read.size, request.read.offset);
      return bytes < 0 ? errno : answer(bytes);
    case FUSE_WRITE:
      take_disk_time();
      bytes = pwrite(request.write.fh, &request.write + 1, request.write.size, request.write.offset);
      reply.write = (struct fuse_write_out){.size = bytes};
      return bytes < 0 ? errno : answer(sizeof reply.write);
    case FUSE_RELEASE:
      return close(request.release.fh) ? errno : 0;
    case FUSE_UNLINK:
      return unlink(path_to(request.name)) ? errno : 0;
    case FUSE_RMDIR:
      return rmdir(path_to(request.name)) ? errno : 0;
    case FUSE_FORGET:
      forget(request.header.nodeid);
      return NO_REPLY;
    case FUSE_BATCH_FORGET:
      for (uint32_t i = 0; i < request.forget.count; i++) forget(((struct fuse_forget_one *)(&request.forget + 1))[i].nodeid);
      return NO_REPLY;
    case FUSE_INTERRUPT:
      return NO_REPLY;
    default:
      // The kernel then asks no more for flushes, syncs or extended attributes.
      return ENOSYS;
  }
}

static void set_speed(int signal_number) { is_slow = signal_number == SIGUSR1; }

int main(int argc, char **argv) {
  if (argc != 3 && argc != 4) return fputs("usage: fuse-floor DIRECTORY MOUNT [OPERATIONS_PER_SECOND]\n", stderr), 2;
  if (argc == 4) operation_ns = NS_PER_SECOND / atof(argv[3]);
  signal(SIGUSR1, set_speed);
  signal(SIGUSR2, set_speed);

  int device = open("/dev/fuse", O_RDWR);
  check(device >= 0, "/dev/fuse");
  char options[100];
  snprintf(options, sizeof options, "fd=%d,rootmode=%o,user_id=0,group_id=0,max_read=%d", device, S_IFDIR, MAX_IO_BYTES);
  check(mount("fuse-floor", argv[2], "fuse", MS_NOSUID | MS_NODEV | MS_NOATIME, options) == 0, argv[2]);
  // The last process of a namespace unmounts all in it as it exits. Were that a disk on this mount, it would wait for itself.
  check(unshare(CLONE_NEWNS) == 0, "unshare");
  check(chdir(argv[1]) == 0, argv[1]);
  puts("ready");
  fflush(stdout);

  for (;;) {
    if (read(device, &request, sizeof request) < 0) {
      if (errno == ENODEV) return 0;
      check(errno == ENOENT || errno == EINTR, "read");
      continue;
    }
    reply.header = (struct fuse_out_header){.len = sizeof reply.header, .unique = request.header.unique};
    int error = serve();
    if (error == NO_REPLY) continue;
    reply.header.error = -error;
    // ENOENT: the caller has been interrupted.
    check(write(device, &reply, reply.header.len) >= 0 || errno == ENOENT, "write");
  }
}
