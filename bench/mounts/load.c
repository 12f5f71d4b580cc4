// A client that costs little: one thread for each PATH, all started together.
//
// Usage: load VERB COUNT FIRST TOTAL PATH...
//
//   create, stat, remove  each thread, the empty files PATH0 to PATH<COUNT - 1>; with a FIRST other than 0, that
//                         is the seed of random names, which take the numbers' place
//   fill                  together, COUNT directories of a data set in PATH
//   epoch                 together, read the COUNT files of such a data set in a shuffled order
//   write, check          each thread, COUNT blocks of the file PATH: a segment of TOTAL blocks, or for 0 every Nth block
//   verify                as check, which looks at one word of each page, but it looks at every byte
//   evict                 drop the files at or below PATH from the page cache
//
// It prints JSON: the operations `done`, and the `seconds` until the last thread had closed its file. It fails at the first
// error, or wrong size or content.
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <ftw.h>
#include <limits.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <time.h>
#include <unistd.h>

enum { FILES_PER_DIRECTORY = 100, SAMPLE_BYTES = 4096, BLOCK_BYTES = 1 << 20, MAX_THREADS = 64, FIRST_PATH = 5 };
enum { PAGE_WORDS = 4096 / sizeof(long), BLOCK_WORDS = BLOCK_BYTES / sizeof(long) };

typedef struct {
  pthread_t thread;
  const char *path;
  long rank, done;
  int fd;
  long *buffer;
  char name[PATH_MAX];
} Worker;

typedef struct {
  const char *name;
  void (*act)(Worker *, long index);
  bool shares_count;
} Verb;

static const Verb *verb;
static long count, first, total, thread_count, *order;
static atomic_long next_index;
// What a file holds, but for the first word of each page, which says where the page belongs.
static long filler[PAGE_WORDS];

static void check(bool is_fine, const char *what, const char *path) {
  if (is_fine) return;
  fprintf(stderr, "load: %s %s: %s\n", what, path, errno ? strerror(errno) : "wrong size or content");
  _exit(1);
}

static double now(void) {
  struct timespec time;
  clock_gettime(CLOCK_MONOTONIC, &time);
  return time.tv_sec + time.tv_nsec / 1e9;
}

static int opened(const char *path, int flags) {
  int fd = open(path, flags, 0644);
  check(fd >= 0, "open", path);
  return fd;
}

static void finish(int fd, const char *path) { check(close(fd) == 0, "close", path); }

// Each step can be undone, so no two numbers give the same.
static uint64_t scrambled(uint64_t number) {
  for (int round = 0; round < 3; round++) number = (number ^ number >> 31) * 0x9e3779b97f4a7c15;
  return number;
}

static const char *numbered(Worker *worker, long index) {
  unsigned long number = first ? scrambled((first * MAX_THREADS + worker->rank) * count + index) : index;
  snprintf(worker->name, sizeof worker->name, first ? "%s%016lx" : "%s%lu", worker->path, number);
  return worker->name;
}

static bool has_filler(const long *page) { return memcmp(page + 1, filler, sizeof filler - sizeof *page) == 0; }

static void create_file(Worker *worker, long index) {
  finish(opened(numbered(worker, index), O_WRONLY | O_CREAT | O_EXCL), worker->name);
}

static void stat_file(Worker *worker, long index) {
  struct stat status;
  check(stat(numbered(worker, index), &status) == 0 && S_ISREG(status.st_mode) && status.st_size == 0, "stat", worker->name);
}

static void remove_file(Worker *worker, long index) {
  check(unlink(numbered(worker, index)) == 0, "unlink", worker->name);
}

static const char *sample_path(Worker *worker, long sample) {
  snprintf(worker->name, sizeof worker->name, "%s/%ld/sample-%ld", worker->path, sample / FILES_PER_DIRECTORY, sample);
  return worker->name;
}

static void fill_directory(Worker *worker, long index) {
  snprintf(worker->name, sizeof worker->name, "%s/%ld", worker->path, index);
  check(mkdir(worker->name, 0755) == 0, "mkdir", worker->name);
  for (long sample = index * FILES_PER_DIRECTORY; sample < (index + 1) * FILES_PER_DIRECTORY; sample++) {
    int fd = opened(sample_path(worker, sample), O_WRONLY | O_CREAT | O_EXCL);
    worker->buffer[0] = sample;
    check(write(fd, worker->buffer, SAMPLE_BYTES) == SAMPLE_BYTES, "write", worker->name);
    finish(fd, worker->name);
  }
}

// To its end, as a program does that does not know the size.
static void read_sample(Worker *worker, long index) {
  long sample = order[index];
  int fd = opened(sample_path(worker, sample), O_RDONLY);
  bool is_whole = read(fd, worker->buffer, 2 * SAMPLE_BYTES) == SAMPLE_BYTES;
  check(is_whole && worker->buffer[0] == sample && has_filler(worker->buffer), "read", worker->name);
  check(read(fd, worker->buffer, SAMPLE_BYTES) == 0, "read", worker->name);
  finish(fd, worker->name);
}

static long block_of(Worker *worker, long index) {
  return total ? worker->rank * total + index : index * thread_count + worker->rank;
}

static void write_block(Worker *worker, long index) {
  if (worker->fd < 0) worker->fd = opened(worker->path, O_WRONLY);
  long block = block_of(worker, index);
  for (long at = 0; at < BLOCK_WORDS; at += PAGE_WORDS) worker->buffer[at] = block * BLOCK_WORDS + at + 1;
  check(pwrite(worker->fd, worker->buffer, BLOCK_BYTES, block * BLOCK_BYTES) == BLOCK_BYTES, "write", worker->path);
}

static void check_block(Worker *worker, long index) {
  if (worker->fd < 0) worker->fd = opened(worker->path, O_RDONLY);
  long block = block_of(worker, index);
  check(pread(worker->fd, worker->buffer, BLOCK_BYTES, block * BLOCK_BYTES) == BLOCK_BYTES, "read", worker->path);
  for (long at = 0; at < BLOCK_WORDS; at += PAGE_WORDS) {
    check(worker->buffer[at] == block * BLOCK_WORDS + at + 1, "read", worker->path);
  }
}

static void verify_block(Worker *worker, long index) {
  check_block(worker, index);
  for (long at = 0; at < BLOCK_WORDS; at += PAGE_WORDS) check(has_filler(worker->buffer + at), "read", worker->path);
}

static void evict(const char *path) {
  int fd = open(path, O_RDONLY);
  // A server may remove a file of its own meanwhile.
  if (fd < 0 && errno == ENOENT) return;
  check(fd >= 0 && (errno = posix_fadvise(fd, 0, 0, POSIX_FADV_DONTNEED)) == 0, "evict", path);
  finish(fd, path);
}

static int evict_file(const char *path, const struct stat *status, int type, struct FTW *place) {
  if (type == FTW_F && S_ISREG(status->st_mode)) evict(path);
  return 0;
}

static void evict_tree(Worker *worker, long index) {
  check(nftw(worker->path, evict_file, 16, FTW_PHYS) == 0, "walk", worker->path);
}

static const Verb verbs[] = {
    {"create", create_file},        {"stat", stat_file},          {"remove", remove_file},
    {"fill", fill_directory, true}, {"epoch", read_sample, true}, {"evict", evict_tree},
    {"write", write_block},         {"check", check_block},       {"verify", verify_block},
};

static void *work(void *argument) {
  Worker *worker = argument;
  for (;;) {
    long index = verb->shares_count ? next_index++ : worker->done;
    if (index >= count) break;
    verb->act(worker, index);
    worker->done++;
  }
  if (worker->fd >= 0) finish(worker->fd, worker->path);
  return NULL;
}

// The same in every run.
static void shuffle(void) {
  order = calloc(count, sizeof *order);
  srand48(1);
  for (long index = 0; index < count; index++) {
    long other = lrand48() % (index + 1);
    order[index] = order[other];
    order[other] = index;
  }
}

int main(int argc, char **argv) {
  static Worker workers[MAX_THREADS];
  thread_count = argc - FIRST_PATH;
  for (size_t i = 0; argc > 1 && i < sizeof verbs / sizeof *verbs; i++) {
    if (strcmp(argv[1], verbs[i].name) == 0) verb = &verbs[i];
  }
  if (!verb || thread_count < 1 || thread_count > MAX_THREADS) {
    fputs("usage: load VERB COUNT FIRST TOTAL PATH...\n", stderr);
    return 2;
  }
  count = atol(argv[2]), first = atol(argv[3]), total = atol(argv[4]);
  if (verb->act == read_sample) shuffle();
  memset(filler, 'F', sizeof filler);
  for (long rank = 0; rank < thread_count; rank++) {
    workers[rank] = (Worker){.path = argv[FIRST_PATH + rank], .rank = rank, .fd = -1, .buffer = malloc(BLOCK_BYTES)};
    memset(workers[rank].buffer, 'F', BLOCK_BYTES);
  }

  double start = now();
  for (Worker *worker = workers; worker < workers + thread_count; worker++) {
    check((errno = pthread_create(&worker->thread, NULL, work, worker)) == 0, "a thread for", worker->path);
  }
  long done = 0;
  for (Worker *worker = workers; worker < workers + thread_count; worker++) {
    pthread_join(worker->thread, NULL);
    done += worker->done;
  }
  printf("{\"done\": %ld, \"seconds\": %.6f}\n", done, now() - start);
  return 0;
}
