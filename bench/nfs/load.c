// Offers NFSv3 servers a mix like SPEC SFS97's, through libnfs, and measures each call's latency.
//
// Usage: load DIRECTORIES FILES_EACH PATH HOST PORT...     (port 0: ask rpcbind)
//
// It looks up PATH/dN/fM, and prints "ready". Then each line of input, "CALLS_PER_SECOND SECONDS stable|unstable", is one
// run, and gets one line of JSON. Calls arrive at random (Poisson) and do not wait for each other, as from many clients.
// The line "0 0 look" looks up all the files through every connection.
//
// Every word of a block holds the block's number, and once it has been written, the negative of that. Each read is checked.
#define _GNU_SOURCE
#include <math.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/time.h>
#include <time.h>

// The raw headers need this one first.
#include <nfsc/libnfs.h>

#include <nfsc/libnfs-raw-mount.h>
#include <nfsc/libnfs-raw-nfs.h>
#include <nfsc/libnfs-raw.h>

enum { CONNECTIONS = 4, MAX_IN_FLIGHT = 128, BLOCK_BYTES = 8192, MAX_CREATED = 1 << 20, FIRST_PORT_ARGUMENT = 5 };

enum { BLOCK_WORDS = BLOCK_BYTES / sizeof(int32_t), MAX_BLOCKS = 8 };

typedef enum { LOOKUP, READ, WRITE, CREATE, REMOVE, KINDS } Kind;
static const char *const kind_names[KINDS] = {"lookup", "read", "write", "create", "remove"};
static const int kind_percents[KINDS] = {46, 34, 17, 2, 1};

typedef struct {
  unsigned length;
  char bytes[NFS3_FHSIZE];
  unsigned blocks;
} File;

typedef struct {
  Kind kind;
  double start;
  int serial;
  int32_t block;
  // For a write, that it is stable. For a read, that such a write of its block had been answered before.
  bool is_stable;
} Call;

static struct rpc_context *connections[CONNECTIONS];
static int directory_count, files_each, in_flight;
static File root, *directories, *files;

// New files are numbered. Those whose CREATE has been answered wait here for a REMOVE.
static int next_serial, created[MAX_CREATED], created_count, removed_count;

// By block number, from 1: a stable write has been answered.
static bool *is_written;
static int written_count;

static long counts[KINDS];
static double latency_sums[KINDS];

static void check(bool is_fine, const char *what) {
  if (is_fine) return;
  fprintf(stderr, "load: %s failed\n", what);
  exit(1);
}

static double now(void) {
  struct timespec time;
  clock_gettime(CLOCK_MONOTONIC, &time);
  return time.tv_sec + time.tv_nsec / 1e9;
}

static void service(struct rpc_context **contexts, int count, double wait_seconds) {
  struct pollfd polled[CONNECTIONS];
  for (int i = 0; i < count; i++) polled[i] = (struct pollfd){rpc_get_fd(contexts[i]), rpc_which_events(contexts[i]), 0};
  struct timespec wait = {(time_t)wait_seconds, (long)(fmod(wait_seconds, 1) * 1e9)};
  check(ppoll(polled, count, &wait, NULL) >= 0, "poll");
  for (int i = 0; i < count; i++) {
    if (polled[i].revents) check(rpc_service(contexts[i], polled[i].revents) == 0, "a connection");
  }
}

static void drain(struct rpc_context **contexts, int count, int calls_left) {
  while (in_flight > calls_left) service(contexts, count, 1);
}

static void started(int result) {
  check(result == 0, "sending");
  in_flight++;
}

// Every result of NFS and MOUNT starts with a status, which is 0 for success.
static void finished(int rpc_status, const void *result, const char *what) {
  check(rpc_status == RPC_STATUS_SUCCESS && (!result || *(const nfsstat3 *)result == NFS3_OK), what);
  in_flight--;
}

static nfs_fh3 handle_of(File *file) { return (nfs_fh3){{file->length, file->bytes}}; }

static void keep_handle(File *file, const char *bytes, unsigned length) {
  check(length <= sizeof file->bytes, "a handle");
  memcpy(file->bytes, bytes, file->length = length);
}

static void on_connected(struct rpc_context *rpc, int status, void *data, void *unused) {
  finished(status, NULL, "connecting");
}

static void on_mounted(struct rpc_context *rpc, int status, void *data, void *unused) {
  finished(status, data, "mounting");
  fhandle3 *handle = &((mountres3 *)data)->mountres3_u.mountinfo.fhandle;
  keep_handle(&root, handle->fhandle3_val, handle->fhandle3_len);
}

static void on_found(struct rpc_context *rpc, int status, void *data, void *file) {
  finished(status, data, "finding a file");
  LOOKUP3resok *found = &((LOOKUP3res *)data)->LOOKUP3res_u.resok;
  keep_handle(file, found->object.data.data_val, found->object.data.data_len);
  ((File *)file)->blocks = found->obj_attributes.post_op_attr_u.attributes.size / BLOCK_BYTES;
}

// A read beside a write may see some of each.
static void check_read(const Call *call, const READ3resok *result) {
  check(result->count == BLOCK_BYTES && result->data.data_len == BLOCK_BYTES, "a whole read");
  const int32_t *words = (const int32_t *)result->data.data_val;
  int32_t written = -call->block, oldest = call->is_stable ? written : call->block;
  int wrong = 0;
  for (int i = 0; i < BLOCK_WORDS; i++) wrong += (words[i] != written) & (words[i] != oldest);
  check(wrong == 0, "the check of what was read");
}

static void check_write(const Call *call, const WRITE3resok *result) {
  check(result->count == BLOCK_BYTES && (!call->is_stable || result->committed == FILE_SYNC), "a whole write");
  if (!call->is_stable || is_written[call->block]) return;
  is_written[call->block] = true;
  written_count++;
}

static void on_answered(struct rpc_context *rpc, int status, void *data, void *pointer) {
  Call *call = pointer;
  latency_sums[call->kind] += now() - call->start;
  counts[call->kind]++;
  finished(status, data, kind_names[call->kind]);
  if (call->kind == READ) check_read(call, &((READ3res *)data)->READ3res_u.resok);
  if (call->kind == WRITE) check_write(call, &((WRITE3res *)data)->WRITE3res_u.resok);
  if (call->kind == CREATE) created[created_count++ % MAX_CREATED] = call->serial;
  free(call);
}

static struct rpc_context *connect_to(const char *host, int port, int program) {
  struct rpc_context *rpc = rpc_init_context();
  started(port ? rpc_connect_port_async(rpc, host, port, program, 3, on_connected, NULL)
               : rpc_connect_program_async(rpc, host, program, 3, on_connected, NULL));
  drain(&rpc, 1, 0);
  // As Linux's client does. libnfs leaves Nagle's algorithm on, which holds a call back until an earlier one is answered.
  check(setsockopt(rpc_get_fd(rpc), IPPROTO_TCP, TCP_NODELAY, &(int){1}, sizeof(int)) == 0, "TCP_NODELAY");
  return rpc;
}

static void find(int connection, File *directory, char prefix, int number, File *file) {
  struct rpc_context *rpc = connections[connection % CONNECTIONS];
  char name[16];
  snprintf(name, sizeof name, "%c%d", prefix, number);
  started(rpc_nfs3_lookup_async(rpc, on_found, &(LOOKUP3args){{handle_of(directory), name}}, file));
  drain(connections, CONNECTIONS, MAX_IN_FLIGHT / 4);
}

// A client cannot do without the handles. It asks for each once, and `turn` says through which connection.
static void find_all(int turn) {
  for (int i = 0; i < directory_count; i++) find(turn + i, &root, 'd', i, &directories[i]);
  drain(connections, CONNECTIONS, 0);
  for (int i = 0; i < directory_count * files_each; i++) {
    find(turn + i, &directories[i / files_each], 'f', i % files_each, &files[i]);
  }
  drain(connections, CONNECTIONS, 0);
}

static Kind choose_kind(void) {
  Kind kind = LOOKUP;
  for (int draw = lrand48() % 100; (draw -= kind_percents[kind]) >= 0;) kind++;
  return kind == REMOVE && removed_count == created_count ? CREATE : kind;
}

static void send_one(stable_how stability) {
  static int32_t block[BLOCK_WORDS];
  struct rpc_context *rpc = connections[lrand48() % CONNECTIONS];
  int index = lrand48() % (directory_count * files_each);
  nfs_fh3 file = handle_of(&files[index]);
  uint64_t offset = lrand48() % files[index].blocks * BLOCK_BYTES;

  Call *call = malloc(sizeof *call);
  Kind kind = call->kind = choose_kind();
  call->serial = kind == CREATE ? next_serial++ : kind == REMOVE ? created[removed_count++ % MAX_CREATED] : -1;
  call->block = index * MAX_BLOCKS + offset / BLOCK_BYTES + 1;
  call->is_stable = kind == WRITE ? stability == FILE_SYNC : is_written[call->block];
  for (int i = 0; kind == WRITE && i < BLOCK_WORDS; i++) block[i] = -call->block;
  bool is_new = call->serial >= 0;
  char name[16];
  snprintf(name, sizeof name, is_new ? "new%d" : "f%d", is_new ? call->serial : index % files_each);
  diropargs3 place = {handle_of(&directories[is_new ? call->serial % directory_count : index / files_each]), name};

  READ3args read = {file, offset, BLOCK_BYTES};
  WRITE3args write = {file, offset, BLOCK_BYTES, stability, {BLOCK_BYTES, (char *)block}};
  CREATE3args create = {place, {UNCHECKED, {.obj_attributes.mode = {true, {0644}}}}};
  call->start = now();
  started(kind == LOOKUP   ? rpc_nfs3_lookup_async(rpc, on_answered, &(LOOKUP3args){place}, call)
          : kind == READ   ? rpc_nfs3_read_async(rpc, on_answered, &read, call)
          : kind == WRITE  ? rpc_nfs3_write_async(rpc, on_answered, &write, call)
          : kind == CREATE ? rpc_nfs3_create_async(rpc, on_answered, &create, call)
                           : rpc_nfs3_remove_async(rpc, on_answered, &(REMOVE3args){place}, call));
  check(rpc_service(rpc, POLLOUT) == 0, "a connection");
}

static void report(double seconds) {
  long count = 0;
  double sum = 0;
  printf("{");
  for (Kind kind = 0; kind < KINDS; kind++) {
    printf("\"%s\": %.1f, ", kind_names[kind], counts[kind] ? latency_sums[kind] / counts[kind] * 1e6 : 0);
    count += counts[kind];
    sum += latency_sums[kind];
    counts[kind] = latency_sums[kind] = 0;
  }
  printf("\"calls\": %ld, \"writtenBlocks\": %d, \"newFiles\": %d, ", count, written_count, created_count - removed_count);
  printf("\"callsPerSecond\": %.0f, \"meanMicroseconds\": %.1f}\n", count / seconds, sum / count * 1e6);
}

static void run(double rate, double seconds, stable_how stability) {
  double start = now();
  for (double due = start; now() < start + seconds;) {
    for (; due <= now() && in_flight < MAX_IN_FLIGHT; due -= log(1 - drand48()) / rate) send_one(stability);
    service(connections, CONNECTIONS, in_flight < MAX_IN_FLIGHT ? fmax(0, due - now()) : 1);
  }
  drain(connections, CONNECTIONS, 0);
  report(now() - start);
}

int main(int argc, char **argv) {
  int server_count = argc - FIRST_PORT_ARGUMENT;
  check(server_count >= 1 && server_count <= CONNECTIONS, "reading the arguments");
  directory_count = atoi(argv[1]);
  files_each = atoi(argv[2]);
  char *path = argv[3], *host = argv[4], **ports = argv + FIRST_PORT_ARGUMENT;
  directories = calloc(directory_count, sizeof(File));
  files = calloc(directory_count * files_each, sizeof(File));
  is_written = calloc(directory_count * files_each * MAX_BLOCKS + 1, sizeof(bool));
  setlinebuf(stdout);
  srand48(1997);
  // The default lets a timer run 50 microseconds late, which would bunch the calls.
  prctl(PR_SET_TIMERSLACK, 1);

  struct rpc_context *mounter = connect_to(host, atoi(ports[0]), MOUNT_PROGRAM);
  started(rpc_mount3_mnt_async(mounter, on_mounted, path, NULL));
  drain(&mounter, 1, 0);
  rpc_destroy_context(mounter);
  for (int i = 0; i < CONNECTIONS; i++) connections[i] = connect_to(host, atoi(ports[i % server_count]), NFS_PROGRAM);
  find_all(0);
  puts("ready");

  double rate, seconds;
  char stability[16];
  while (scanf("%lf %lf %15s", &rate, &seconds, stability) == 3) {
    if (strcmp(stability, "look") == 0) {
      for (int turn = 1; turn < CONNECTIONS; turn++) find_all(turn);
      puts("{}");
    } else {
      run(rate, seconds, strcmp(stability, "stable") == 0 ? FILE_SYNC : UNSTABLE);
    }
  }
  return 0;
}
