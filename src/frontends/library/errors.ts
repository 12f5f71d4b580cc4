import { getSystemErrorMap, inspect } from 'node:util';
import { codeOf, ERRNO, type ErrorCode, FsError, messageOf } from '../../base/errors';
import { type Bytes, toText } from '../../base/path';

/** The failure of one step of an operation that has several, such as the `read` in `readFile`. */
export class StepError extends FsError {
  constructor(
    code: ErrorCode,
    detail: string,
    readonly syscall: string,
    readonly path: Bytes | undefined,
  ) {
    super(code, detail);
  }
}

export function detailOf(error: unknown): string {
  return error instanceof FsError ? error.detail : messageOf(error);
}

/** For `catch`: says which step failed, unless an inner one has. */
export function inStep(syscall: string, path?: Bytes): (error: unknown) => never {
  return (error) => {
    throw error instanceof StepError ? error : new StepError(codeOf(error), detailOf(error), syscall, path);
  };
}

let descriptions: Map<number, [string, string]> | undefined;

/** `error` as node:fs would report it, with the federation's own detail at the end of the message. */
export function systemError(error: unknown, syscall: string, path?: Bytes, dest?: Bytes): NodeJS.ErrnoException {
  if (error instanceof StepError) ({ syscall, path } = error);
  const code = codeOf(error);
  const errno = -ERRNO[code];
  const detail = detailOf(error);
  descriptions ??= getSystemErrorMap();

  const fields: Record<string, unknown> = { errno, code, syscall };
  let message = `${code}: ${descriptions.get(errno)?.[1] ?? 'system error'}, ${syscall}`;
  if (path !== undefined) message += ` '${(fields.path = toText(path))}'`;
  if (dest !== undefined) message += ` -> '${(fields.dest = toText(dest))}'`;
  return Object.assign(new Error(detail === '' ? message : `${message} (${detail})`), fields);
}

/** For `catch`: throws the `systemError`. */
export function failedIn(syscall: string, path?: Bytes, dest?: Bytes): (error: unknown) => never {
  return (error) => {
    throw systemError(error, syscall, path, dest);
  };
}

/** What `cp` and `rm` refuse by themselves. Node gives these a positive `errno`. */
export class SystemError extends Error {
  override readonly name = 'SystemError';
  readonly errno: number;
  readonly info: object;

  constructor(
    readonly code: string,
    summary: string,
    cause: ErrorCode,
    reason: string,
    readonly syscall: string,
    readonly path: string,
  ) {
    super(`${summary}: ${syscall} returned ${cause} (${reason}) ${path}`);
    this.errno = ERRNO[cause];
    this.info = { code: cause, message: reason, path, syscall, errno: this.errno };
  }
}

export function directoryRefused(syscall: 'cp' | 'rm', reason: string, path: Bytes): SystemError {
  return new SystemError('ERR_FS_EISDIR', 'Path is a directory', 'EISDIR', reason, syscall, toText(path));
}

export function withCode<T extends Error>(code: string, error: T): T & { code: string } {
  return Object.assign(error, { code });
}

function received(value: unknown): string {
  return `Received ${inspect(value, { depth: 0, maxStringLength: 128, maxArrayLength: 8 })}`;
}

export function wrongType(name: string, expected: string, value: unknown): TypeError {
  const message = `The "${name}" argument must be ${expected}. ${received(value)}`;
  return withCode('ERR_INVALID_ARG_TYPE', new TypeError(message));
}

export function wrongValue(name: string, reason: string, value: unknown): TypeError {
  return withCode('ERR_INVALID_ARG_VALUE', new TypeError(`The argument '${name}' ${reason}. ${received(value)}`));
}

export function outOfRange(name: string, range: string, value: unknown): RangeError {
  const message = `The value of "${name}" is out of range. It must be ${range}. ${received(value)}`;
  return withCode('ERR_OUT_OF_RANGE', new RangeError(message));
}

export function throwIfAborted(signal: AbortSignal | undefined): void {
  if (!signal?.aborted) return;
  const error = new Error('The operation was aborted', { cause: signal.reason });
  throw Object.assign(error, { name: 'AbortError', code: 'ABORT_ERR' });
}
