import { homedir } from 'node:os';
import { resolve } from 'node:path';
import { parseQuantity, type Units } from './units';
import { nearest } from './nearest';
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

interface Source {
  /** What errors call it. */
  readonly origin: string;
  /** Where relative paths start. */
  readonly folder: string;
  /** False for text that a shell has expanded already. */
  readonly expands: boolean;
  readonly lineOf?: ParsedDocument['lineOf'];
}

const VARIABLE = /\$\$\{|\$\{([^}]*)(\}?)/g;
const TRUE = ['true', 'yes', 'on', 'y', '1'];
const FALSE = ['false', 'no', 'off', 'n', '0'];

/** Text that a `Field` reads back unchanged. */
export function escapeVariables(text: string): string {
  return text.replaceAll('${', () => '$${');
}

export function flagField(flag: string, text: string): Field {
  return new Field({ origin: 'the command line', folder: '.', expands: false }, flag, text);
}

/** One value of a configuration, which knows where it was written. Its methods throw `ConfigError`. */
export class Field {
  constructor(
    private readonly source: Source,
    readonly label: string,
    private readonly value: unknown,
    private readonly keyPath: KeyPath = [],
  ) {}

  fail(cause: string, remedy: string): never {
    throw errorAt(this.source.origin, this.source.lineOf?.(this.keyPath), cause, remedy);
  }

  /** Fails with what was written and what is wanted. */
  reject(wanted: string): never {
    const { value, written } = this;
    const kind = Array.isArray(value) ? 'a list' : this.isGroup ? 'a group of keys' : `a ${typeof value}`;
    this.fail(
      `${this.label} is ${written !== undefined ? quote(written) : isAbsent(value) ? 'empty' : kind}`,
      `give ${wanted}`,
    );
  }

  /** A key without a value counts as absent. */
  keys<Key extends string>(known: readonly Key[]): Partial<Record<Key, Field>> {
    if (!this.isGroup) this.reject(`keys with values, such as "${known[0] ?? ''}: ..."`);
    const fields: Partial<Record<Key, Field>> = {};
    const entries = this.value instanceof Map ? this.value : Object.entries(this.value as object);
    for (const [key, value] of entries as Iterable<[Key, unknown]>) {
      const field = new Field(this.source, key, value, [...this.keyPath, key]);
      if (!known.includes(key)) {
        field.fail(`the key ${quote(key)} is unknown`, `the nearest known key is "${nearest(key, known)}"`);
      }
      if (!isAbsent(value)) fields[key] = field;
    }
    return fields;
  }

  /** A single scalar counts as a list of one. */
  items(itemLabel: string, limit: number): Field[] {
    if (this.isGroup) this.reject('a list, with "- " before each item');
    const values = Array.isArray(this.value) ? (this.value as unknown[]) : [this.value];
    if (values.length > limit) this.fail(`${this.label} has ${values.length} items`, `give at most ${limit}`);
    return Array.from(values, (value, index) => new Field(this.source, itemLabel, value, [...this.keyPath, index]));
  }

  /** Exactly as written, but for `${VARIABLE}`. */
  text(wanted: string): string {
    const content = this.written;
    if (!content || content.includes('\0')) this.reject(wanted);
    if (!this.source.expands) return content;
    return content.replace(VARIABLE, (match, name?: string, close?: string) => {
      if (name === undefined) return '${';
      if (!close || !/^[a-z_]\w*$/i.test(name)) {
        this.fail(`${quote(match)} is not a variable`, 'write ${NAME}, or $${ for the characters ${');
      }
      const text = Object.hasOwn(process.env, name) ? process.env[name] : undefined;
      // An empty one would turn ${SCRATCH}/data into /data.
      if (!text)
        this.fail(`the variable ${name} is ${text === '' ? 'empty' : 'not set'}`, 'set it, or write the value out');
      return text;
    });
  }

  /** Absolute. */
  path(): string {
    const text = this.text('a path');
    if (/^[\u2018\u201c\u201e].*[\u2018\u2019\u201c\u201d]$/s.test(text))
      this.reject('a path without typographic quotes');
    const isAtHome = this.source.expands && /^~(\/|$)/.test(text);
    if (!isAtHome && this.source.expands && text.startsWith('~')) this.reject('a full path, since only "~/" expands');
    return isAtHome ? resolve(homedir(), `.${text.slice(1)}`) : resolve(this.source.folder, text);
  }

  /** In lower case, without spaces around it. */
  word(wanted: string): string {
    return this.text(wanted).trim().toLowerCase();
  }

  boolean(): boolean {
    const word = this.word('true or false');
    if (!TRUE.includes(word) && !FALSE.includes(word)) this.reject('true or false');
    return TRUE.includes(word);
  }

  /** Any spelling of false is `off`, which is what many YAML tools rewrite that word to. */
  choice<Choice extends string>(choices: readonly Choice[]): Choice {
    const wanted = `one of ${choices.join(', ')}`;
    const word = this.word(wanted);
    return choices.find((choice) => choice === (FALSE.includes(word) ? 'off' : word)) ?? this.reject(wanted);
  }

  quantity(units: Units, least: string, most: string): number {
    const amount = parseQuantity(this.text(units.example), units);
    if (Number.isNaN(amount)) this.reject(units.example);
    if (amount < parseQuantity(least, units)) this.reject(`at least ${least}`);
    if (amount > parseQuantity(most, units)) this.reject(`at most ${most}`);
    return amount;
  }

  private get isGroup(): boolean {
    return typeof this.value === 'object' && this.value !== null && !Array.isArray(this.value);
  }

  /** `undefined` unless it is a scalar. */
  private get written(): string | undefined {
    return ['string', 'number', 'bigint', 'boolean'].includes(typeof this.value) ? String(this.value) : undefined;
  }
}

function isAbsent(value: unknown): boolean {
  return value === null || value === undefined;
}
