// A client that costs little: one thread for each PATH, all started together.
//
// Usage: load VERB SECONDS COUNT FIRST TOTAL PATH...
//
//   create, stat, remove  each thread, the empty files PATH0 to PATH<COUNT - 1>
//   fill                  together, COUNT directories of a data set in PATH
//   epoch                 together, read COUNT of the data set's TOTAL files, from place FIRST of a shuffled order
//   forget                drop the files that such an epoch reads from the page cache
//   write, check          each thread, COUNT blocks of the file PATH: a segment of TOTAL blocks, or for 0 every Nth block
//   evict                 drop the files at or below PATH from the page cache
//
// No thread begins an operation after SECONDS. It prints JSON: the operations `done`, the `least` that a thread did, and
// the `seconds` until the last thread had closed its file.
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <ftw.h>
#include <limits.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <time.h>
#include <unistd.h>

enum { FILES_PER_DIRECTORY = 100, SAMPLE_BYTES = 4096, BLOCK_BYTES = 1 << 20, MAX_THREADS = 64, FIRST_PATH = 6 };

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
static double end_seconds;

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

static const char *numbered(Worker *worker, long index) {
  snprintf(worker->name, sizeof worker->name, "%s%ld", worker->path, index);
  return worker->name;
}

static void create_file(Worker *worker, long index) {
  finish(opened(numbered(worker, index), O_WRONLY | O_CREAT | O_EXCL), worker->name);
}

static void stat_file(Worker *worker, long index) {
  struct stat status;
  check(stat(numbered(worker, index), &status) == 0, "stat", worker->name);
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
  long sample = order[first + index];
  int fd = opened(sample_path(worker, sample), O_RDONLY);
  check(read(fd, worker->buffer, 2 * SAMPLE_BYTES) == SAMPLE_BYTES && worker->buffer[0] == sample, "read", worker->name);
  check(read(fd, worker->buffer, SAMPLE_BYTES) == 0, "read", worker->name);
  finish(fd, worker->name);
}

static long block_of(Worker *worker, long index) {
  return total ? worker->rank * total + index : index * thread_count + worker->rank;
}

static void write_block(Worker *worker, long index) {
  if (worker->fd < 0) worker->fd = opened(worker->path, O_WRONLY);
  long block = block_of(worker, index);
  worker->buffer[0] = block + 1;
  check(pwrite(worker->fd, worker->buffer, BLOCK_BYTES, block * BLOCK_BYTES) == BLOCK_BYTES, "write", worker->path);
}

static void check_block(Worker *worker, long index) {
  if (worker->fd < 0) worker->fd = opened(worker->path, O_RDONLY);
  long block = block_of(worker, index);
  bool is_whole = pread(worker->fd, worker->buffer, BLOCK_BYTES, block * BLOCK_BYTES) == BLOCK_BYTES;
  check(is_whole && worker->buffer[0] == block + 1, "read", worker->path);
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

static void forget_sample(Worker *worker, long index) { evict(sample_path(worker, order[first + index])); }

static const Verb verbs[] = {
    {"create", create_file},        {"stat", stat_file},          {"remove", remove_file},
    {"fill", fill_directory, true}, {"epoch", read_sample, true}, {"forget", forget_sample, true},
    {"write", write_block},         {"check", check_block},       {"evict", evict_tree},
};

static void *work(void *argument) {
  Worker *worker = argument;
  do {
    long index = verb->shares_count ? next_index++ : worker->done;
    if (index >= count) break;
    verb->act(worker, index);
    worker->done++;
  } while (now() < end_seconds);
  if (worker->fd >= 0) finish(worker->fd, worker->path);
  return NULL;
}

// The same in every run.
static void shuffle(void) {
  order = calloc(total, sizeof *order);
  srand48(1);
  for (long index = 0; index < total; index++) {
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
    fputs("usage: load VERB SECONDS COUNT FIRST TOTAL PATH...\n", stderr);
    return 2;
  }
  count = atol(argv[3]), first = atol(argv[4]), total = atol(argv[5]);
  if (verb->act == read_sample || verb->act == forget_sample) {
    check(first >= 0 && first + count <= total, "an epoch in", argv[FIRST_PATH]);
    shuffle();
  }
  for (long rank = 0; rank < thread_count; rank++) {
    workers[rank] = (Worker){.path = argv[FIRST_PATH + rank], .rank = rank, .fd = -1, .buffer = malloc(BLOCK_BYTES)};
    memset(workers[rank].buffer, 'F', BLOCK_BYTES);
  }

  double start = now();
  end_seconds = start + atof(argv[2]);
  for (Worker *worker = workers; worker < workers + thread_count; worker++) {
    check((errno = pthread_create(&worker->thread, NULL, work, worker)) == 0, "a thread for", worker->path);
  }
  long done = 0, least = LONG_MAX;
  for (Worker *worker = workers; worker < workers + thread_count; worker++) {
    pthread_join(worker->thread, NULL);
    done += worker->done;
    if (worker->done < least) least = worker->done;
  }
  printf("{\"done\": %ld, \"least\": %ld, \"seconds\": %.6f}\n", done, least, now() - start);
  return 0;
}
