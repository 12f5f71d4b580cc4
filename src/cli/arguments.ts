import { readFileSync } from 'node:fs';
import { type Bytes, toEscapedText } from '../base/path';
import { ConfigError } from '../base/errors';
import type { LogLevel } from '../base/log';

/** As `toEscapedText` gives them. Node has replaced the bytes that are not UTF-8, but the kernel still has them. */
export function argumentsOfProcess(): string[] {
  const decoded = process.argv.slice(2);
  if (!decoded.some((argument) => argument.includes('\ufffd'))) return decoded;
  const exact = readFileSync('/proc/self/cmdline', 'latin1').split('\0').slice(0, -1) as Bytes[];
  return exact.slice(-decoded.length).map(toEscapedText);
}

/** The name that a path as typed ends in; `undefined` for `/`, `.` and `..`, which stand for a directory's contents. */
export function lastNameOf(argument: string): string | undefined {
  const name = argument.split('/').findLast((part) => part !== '');
  return name === '.' || name === '..' ? undefined : name;
}

export interface CommonOptions {
  readonly config?: string;
  readonly node?: string;
  readonly json?: boolean;
  readonly logLevel?: LogLevel;
}

export function configFileOf(options: CommonOptions): string {
  const file = options.config ?? process.env.FEDFS_CONFIG;
  if (file) return file;
  throw new ConfigError(
    'No federation is named; give --config FILE, or set FEDFS_CONFIG as "fedfs up" and "fedfs run" do.',
  );
}
