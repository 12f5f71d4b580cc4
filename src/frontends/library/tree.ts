import type { FileSystem } from '../../federal/file-system';

/** As much of a `FileSystem` as the library and the commands use. */
export type Tree = Omit<FileSystem, 'lookup' | 'watch' | 'listen' | 'removeXattr'>;
