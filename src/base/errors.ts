import { getSystemErrorMap } from 'node:util';
import { constants } from 'node:os';

/** The number of each code. ESTALEPATH is FedFS's own (see `stalePath`), and never the result of a user's call. */
export const ERRNO = { ...constants.errno, ESTALEPATH: constants.errno.EIO };

export type ErrorCode = keyof typeof ERRNO;

/** The one error that file operations fail with. It has no stack: a miss is an answer, and a stack costs 20 µs. */
export class FsError extends Error {
  readonly code: ErrorCode;

  /** @param detail What the code cannot say, such as which node is lost. Empty where the code says it all. */
  constructor(
    code: ErrorCode,
    readonly detail = '',
  ) {
    const limit = Error.stackTraceLimit;
    Error.stackTraceLimit = 0;
    super(detail === '' ? code : `${code}: ${detail}`);
    Error.stackTraceLimit = limit;
    this.code = code;
  }
}

/** EIO for what a lost node has, or may have. Whoever throws it has logged the path. */
export class LostNodeError extends FsError {
  constructor(detail: string) {
    super('EIO', detail);
  }
}

/** A change was cut short, and may or may not have been made. Its caller finds out which, so no user sees this code. */
export function interrupted(detail: string): FsError {
  return new FsError('EINPROGRESS', detail);
}

/** A directory on the way is not there, or a name no longer leads where it did. The caller looks the path up again. */
export function stalePath(): FsError {
  return new FsError('ESTALEPATH');
}

/** A failure to start or to connect. Its message is one sentence with the cause and the remedy. */
export class SetupError extends Error {}

/** A `SetupError` that the user's configuration or arguments caused. */
export class ConfigError extends SetupError {}

export function isErrorCode(code: unknown): code is ErrorCode {
  return typeof code === 'string' && Object.hasOwn(ERRNO, code);
}

/** The errno name of any thrown value; `EIO` for one that has none. */
export function codeOf(error: unknown): ErrorCode {
  const code = (error as { code?: unknown } | null | undefined)?.code;
  return isErrorCode(code) ? code : 'EIO';
}

export function hasCode(error: unknown, ...codes: ErrorCode[]): boolean {
  return error instanceof FsError && codes.includes(error.code);
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}

/** For the codes that libuv has no text for, or a text that fits only sockets. */
const OWN_WORDS: Partial<Record<ErrorCode, string>> = {
  EDQUOT: 'disk quota exceeded',
  ENOTSUP: 'operation not supported',
};

/** As strerror(3), in lower case: `no such file or directory`. */
export function describeCode(code: ErrorCode): string {
  return OWN_WORDS[code] ?? [...getSystemErrorMap().values()].find(([name]) => name === code)?.[1] ?? code;
}

export function describeError(error: unknown): string {
  return describeCode(codeOf(error));
}

/** For `catch`: turns the given codes into `undefined` and throws the rest on. */
export function ignoring(...codes: ErrorCode[]): (error: unknown) => undefined {
  return (error) => {
    if (!hasCode(error, ...codes)) throw error;
    return undefined;
  };
}

/** For `catch`: turns every `FsError` into `undefined`, where a later step will meet the same failure and report it. */
export function asNoAnswer(error: unknown): undefined {
  if (!(error instanceof FsError)) throw error;
  return undefined;
}

/** For a look at files that may not be there. */
export function orNone<T>(read: () => T[]): T[] {
  return orUndefined(read) ?? [];
}

/** `undefined` if `read` throws, whatever the reason. */
export function orUndefined<T>(read: () => T): T | undefined {
  try {
    return read();
  } catch {
    return undefined;
  }
}
