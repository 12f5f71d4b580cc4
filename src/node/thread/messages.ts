// What passes between the program's thread and the worker's.
import { detailOf, StepError } from '../../frontends/library/errors';
import { codeOf, ConfigError, type ErrorCode, FsError, SetupError } from '../../base/errors';
import type { Bytes } from '../../base/path';

/** The worker's own operations. Their names cannot be those of the library's. */
export const CONTROL = {
  start: ':start',
  flush: ':flush',
  stop: ':stop',
  /** Runs the operation named by its first argument, and puts an `OUTCOME` in the shared memory that is its second. */
  blocking: ':blocking',
} as const;
export const OUTCOME = { pending: 0, done: 1, failed: 2 } as const;

export type WorkerRequest = [id: number, name: string, ...args: unknown[]];
export type WorkerReply = [id: number, result: unknown, failure?: SerializedError];

/** Structured cloning would keep an error's message alone. */
export interface SerializedError {
  readonly kind: 'config' | 'setup' | 'operation';
  readonly code: ErrorCode;
  readonly detail: string;
  readonly syscall?: string;
  readonly path?: Bytes | undefined;
}

export function serializeError(error: unknown): SerializedError {
  const kind = error instanceof ConfigError ? 'config' : error instanceof SetupError ? 'setup' : 'operation';
  const failure = { kind, code: codeOf(error), detail: detailOf(error) } as const;
  return error instanceof StepError ? { ...failure, syscall: error.syscall, path: error.path } : failure;
}

export function deserializeError({ kind, code, detail, syscall, path }: SerializedError): Error {
  if (kind !== 'operation') return kind === 'config' ? new ConfigError(detail) : new SetupError(detail);
  return syscall === undefined ? new FsError(code, detail) : new StepError(code, detail, syscall, path);
}
