import { ConfigError } from '../base/errors';

/** The keys and indexes that lead from the top of a document to one value. */
export type KeyPath = readonly (string | number)[];

/** What YAML and JSON files both become. */
export interface ParsedDocument {
  /** Scalars, arrays, and maps or plain objects. YAML's scalars stay text, so that a node named `01` keeps its name. */
  readonly data: unknown;
  /** Asked only for an error's message, so it may be slow. */
  readonly lineOf: (path: KeyPath) => number | undefined;
}

/** @param origin The file, or whatever else the user would look at. */
export function errorAt(origin: string, line: number | undefined, cause: string, remedy: string): ConfigError {
  return new ConfigError(`In ${origin}${line === undefined ? '' : `, line ${line}`}, ${cause}; ${remedy}.`);
}

/** Users' text in a message: on one line, short, and with its invisible characters spelled out. */
export function quote(text: string): string {
  return JSON.stringify(text.length > 200 ? `${text.slice(0, 200)}...` : text).replace(
    /[\u00a0\u00ad\u200b-\u200f\u2060\ufeff]/g,
    (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`,
  );
}
