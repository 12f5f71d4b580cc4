// Each rank writes or checks every Nth record of one file, with one independent MPI-IO call for a record.
//
// Usage: mpirun ... mpi-io write|check RECORD_BYTES COUNT PATH...     (a PATH for each rank, all of the same file)
//
// A rank checks the records that the next one wrote. It prints JSON: the MiB `done`, and the `seconds` until all had closed.
#include <mpi.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { FIRST_PATH = 4 };

static void check(bool is_fine, const char *what) {
  if (is_fine) return;
  fprintf(stderr, "mpi-io: %s\n", what);
  MPI_Abort(MPI_COMM_WORLD, 1);
}

int main(int argc, char **argv) {
  int rank, ranks;
  MPI_Init(&argc, &argv);
  MPI_Comm_rank(MPI_COMM_WORLD, &rank);
  MPI_Comm_size(MPI_COMM_WORLD, &ranks);
  check(argc == FIRST_PATH + ranks, "usage: mpi-io write|check RECORD_BYTES COUNT PATH...");
  bool writes = strcmp(argv[1], "write") == 0;
  long bytes = atol(argv[2]), count = atol(argv[3]);
  char *record = malloc(bytes), *found = malloc(bytes);
  MPI_File_set_errhandler(MPI_FILE_NULL, MPI_ERRORS_ARE_FATAL);

  MPI_Barrier(MPI_COMM_WORLD);
  double start = MPI_Wtime();
  MPI_File file;
  MPI_File_open(MPI_COMM_WORLD, argv[FIRST_PATH + rank], writes ? MPI_MODE_WRONLY : MPI_MODE_RDONLY, MPI_INFO_NULL, &file);
  for (long index = 0; index < count; index++) {
    long number = index * ranks + (rank + !writes) % ranks;
    memset(record, 1 + number % 255, bytes);
    memcpy(record, &number, sizeof number);
    MPI_Status status;
    if (writes) MPI_File_write_at(file, number * bytes, record, bytes, MPI_BYTE, &status);
    else MPI_File_read_at(file, number * bytes, found, bytes, MPI_BYTE, &status);
    int moved;
    MPI_Get_count(&status, MPI_BYTE, &moved);
    check(moved == bytes && (writes || memcmp(found, record, bytes) == 0), "wrong size or content");
  }
  MPI_File_close(&file);
  MPI_Barrier(MPI_COMM_WORLD);
  if (rank == 0) printf("{\"done\": %f, \"seconds\": %.6f}\n", 1.0 * ranks * count * bytes / (1 << 20), MPI_Wtime() - start);
  return MPI_Finalize();
}
