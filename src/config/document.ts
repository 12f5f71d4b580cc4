import { ConfigError } from '../base/errors';

export const MAX_DEPTH = 16;

/** What YAML, JSON and objects all become. A scalar stays as it was written, so that a node named `01` keeps its name. */
export interface Value {
  readonly content: string | null | readonly Value[] | ReadonlyMap<string, Value>;
  readonly line?: number | undefined;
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

export function checkDepth(origin: string, line: number | undefined, depth: number): void {
  if (depth <= MAX_DEPTH) return;
  throw errorAt(origin, line, `values are nested more than ${MAX_DEPTH} deep`, 'give a FedFS configuration');
}

export function addEntry(origin: string, entries: Map<string, Value>, key: string, value: Value): void {
  if (entries.has(key)) throw errorAt(origin, value.line, `the key ${quote(key)} is given twice`, 'remove one');
  entries.set(key, value);
}

export function fromObject(origin: string, source: unknown, depth = 0): Value {
  checkDepth(origin, undefined, depth);
  if (source === null || source === undefined) return { content: null };
  if (typeof source === 'string') return { content: source };
  if (typeof source === 'number' || typeof source === 'bigint' || typeof source === 'boolean') {
    return { content: String(source) };
  }
  if (typeof source !== 'object') throw errorAt(origin, undefined, `a value is a ${typeof source}`, 'give plain data');
  const convert = (item: unknown) => fromObject(origin, item, depth + 1);
  if (Array.isArray(source)) return { content: Array.from(source, convert) };
  return { content: new Map(Object.entries(source).map(([key, item]) => [key, convert(item)])) };
}
