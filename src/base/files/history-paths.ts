import { isWithin, type Name, type Path, ROOT } from '../path';

export const HISTORY_NAME = '.fedfs-history' as Name;
/** Reserved in every store, with or without a policy. */
export const HISTORY = `/${HISTORY_NAME}` as Path;
export const HISTORY_FORMAT = 1;
const HISTORY_TOP = `${HISTORY}/v${HISTORY_FORMAT}` as Path;
/** Repeats the tree, with a folder of records in place of each file. */
export const HISTORY_FILES = `${HISTORY_TOP}/files` as Path;
/** A record for each rename of a directory. */
export const HISTORY_MOVES = `${HISTORY_TOP}/moves` as Path;

export function isInHistory(path: Path): boolean {
  return isWithin(path, HISTORY);
}

/** The place in the tree that a path beneath `HISTORY_FILES` stands for. */
export function subjectOf(path: Path): Path | undefined {
  return isWithin(path, HISTORY_FILES) ? ((path.slice(HISTORY_FILES.length) || ROOT) as Path) : undefined;
}
