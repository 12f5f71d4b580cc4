import { getSystemErrorMap } from 'node:util';
import { codeOf, type ErrorCode } from './errors';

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
