import { type Log, type LogLevel, LOG_LEVELS } from '../log';

/** Controls, stray bytes (see `toEscapedText`), line separators, and the marks that reorder text. */
const UNPRINTABLE = /[\p{Cc}\p{Cs}\u2028\u2029\u202a-\u202e\u2066-\u2069]/gu;
const SHORT_ESCAPES: Readonly<Record<string, string>> = { '\n': '\\n', '\r': '\\r', '\t': '\\t' };

/** Users' text on one line, with nothing that a terminal would obey. */
export function printable(text: string): string {
  return text.replace(UNPRINTABLE, (character) => {
    const code = character.charCodeAt(0);
    const isByte = code < 0x80 || (code >= 0xdc80 && code <= 0xdcff);
    const hex = code.toString(16).padStart(4, '0');
    return SHORT_ESCAPES[character] ?? (isByte ? `\\x${hex.slice(2)}` : `\\u${hex}`);
  });
}

/** One word of a POSIX shell's. */
export function quoteForShell(text: string): string {
  return /^[\w./-]+$/.test(text) ? text : `'${text.replaceAll("'", `'\\''`)}'`;
}

export function logLine(level: LogLevel, message: string): string {
  return `fedfs: ${level === 'info' ? '' : `${level}: `}${printable(message)}\n`;
}

/** Passes on the messages that matter at least as much as `threshold`. */
export function filteredLog(threshold: LogLevel, log: Log): Log {
  return (level, message) => {
    if (LOG_LEVELS.indexOf(level) <= LOG_LEVELS.indexOf(threshold)) log(level, message);
  };
}
