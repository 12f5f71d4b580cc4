// Usage: hold-memory MEBIBYTES
//
// A virtual machine may give its free memory back to the host, and whoever needs it next waits for every page. Only whole
// blocks of 2 MiB are given back. So this touches memory, frees all but one page of each block, prints a line, and stays
// until its input ends. The kernel hands out such broken blocks first.
#define _GNU_SOURCE
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>

enum { BLOCK_BYTES = 2 << 20 };

int main(int count, char **arguments) {
  if (count != 2) return 2;
  size_t bytes = strtoul(arguments[1], NULL, 10) << 20, page = sysconf(_SC_PAGESIZE);
  char *memory = mmap(NULL, bytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  if (memory == MAP_FAILED) return perror("mmap"), 1;
  madvise(memory, bytes, MADV_NOHUGEPAGE);
  for (size_t at = 0; at < bytes; at += page) memory[at] = 1;
  for (size_t at = 0; at + BLOCK_BYTES <= bytes; at += BLOCK_BYTES) madvise(memory + at + page, BLOCK_BYTES - page, MADV_DONTNEED);
  puts("held");
  fflush(stdout);
  while (getchar() != EOF) continue;
  return 0;
}
