import type * as Filesize from 'filesize' with { 'resolution-mode': 'import' };

/** `0 B`, `3.3 MiB`. */
export function formatSize(bytes: number): string {
  // Most runs print no size, so a start does not load it. It has a CommonJS build, but types for its ES module alone.
  const { filesize } = require('filesize') as typeof Filesize;
  return filesize(Math.trunc(bytes), { standard: 'iec', round: bytes < 1024 ? 0 : 1, pad: true });
}

export function counted(count: number, noun: string): string {
  return `${count} ${noun}${count === 1 ? '' : 's'}`;
}
