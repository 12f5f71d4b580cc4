import { codeOf } from '../base/errors';
import type { Log, LogLevel } from '../base/log';
import { fromEscapedText, toBuffer } from '../base/path';
import { filteredLog, logLine, printable } from '../base/host/terminal';
import { explained } from '../job/client/explain';
import { EXIT, QuietExit } from './exit';

/** Waits for the reader, so that output never piles up in memory. */
export function writeOutput(data: Uint8Array): Promise<void> {
  return new Promise((resolve, reject) => {
    process.stdout.write(data, (error) => {
      if (!error) resolve();
      else reject(codeOf(error) === 'EPIPE' ? new QuietExit(EXIT.ok) : (explained('write the output', error) as Error));
    });
  });
}

/**
 * Names in `lines` are as `toEscapedText` gives them. A pipe gets their very bytes, and a terminal nothing it would
 * obey.
 */
export function printLines(lines: readonly string[]): Promise<void> {
  const text = lines.map((line) => `${process.stdout.isTTY ? printable(line) : line}\n`).join('');
  return writeOutput(toBuffer(fromEscapedText(text)));
}

/** Escapes the controls that JSON itself allows. */
export function toJson(value: unknown, indent = 0): string {
  return JSON.stringify(value, undefined, indent).replace(/\x7f/g, '\\u007f').split('\n').map(printable).join('\n');
}

export function printJson(value: unknown, indent = 2): Promise<void> {
  return writeOutput(Buffer.from(`${toJson(value, indent)}\n`));
}

export function stderrLog(threshold: LogLevel): Log {
  return filteredLog(threshold, (level, message) => void process.stderr.write(logLine(level, message)));
}
