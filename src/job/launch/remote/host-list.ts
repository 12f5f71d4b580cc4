import { isIPv6 } from 'node:net';
import { MAX_NODES } from '../../../config/config';
import { quote, Field, flagField } from '../../../config/field';
import { readTextFile } from '../../../config/text-file';

/** `[USER@]NAME`. It cannot start with "-", so ssh never takes it for an option. */
const HOST = /^(?:\w[\w.-]{0,63}@)?\w[\w.-]{0,252}$/;
/** Commas and spaces part hosts, except between brackets. */
const PATTERN = /(?:\[[^[\]]*\]|[^\s,])+/g;
const EXAMPLE = 'a list such as gpu[01-08,12],login';
const MAX_PATTERN_LENGTH = 64 << 10;
/** PBS writes a line for each core. */
const MAX_FILE_BYTES = 64 << 20;
const MAX_BRACKETS = 16;
const MAX_LISTED = 8;

/**
 * The value of `--hosts`: a list, or `@FILE`. Each host comes once, where it was first named.
 * @throws ConfigError
 */
export function readHosts(flag: string): string[] {
  const field = flagField('--hosts', flag);
  const hosts = flag.startsWith('@') ? readHostFile(flag.slice(1), field) : expandHosts(flag, field);
  return hosts.length > 0 ? hosts : field.fail(`--hosts ${quote(flag)} names no host`, `give ${EXAMPLE}`);
}

function readHostFile(file: string, flag: Field): string[] {
  if (file === '') flag.reject('@FILE, with the path of a host file');
  const source = { origin: file, folder: '.', expands: false };
  const hosts = new Set<string>();
  const seen = new Set<string>();
  for (const [index, line] of readTextFile(file, MAX_FILE_BYTES).split('\n').entries()) {
    if (seen.has(line)) continue;
    seen.add(line);
    addHosts(hosts, withoutSlots(line), new Field({ ...source, lineOf: () => index + 1 }, 'the line', line));
  }
  return [...hosts];
}

/** Drops a comment, and how many ranks a host takes: Open MPI's `slots=4`, MPICH's `:4`, or a bare count. */
function withoutSlots(line: string): string {
  const [first = '', ...others] = line.replace(/#.*/, '').trim().replace(/\s+/g, ' ').replace(/ ?= ?/g, '=').split(' ');
  return [first, ...others.filter((word) => !/^(\d+$|[\w-]+=)/.test(word))]
    .map((word) => (/^\[.*\]$/.test(word) || isIPv6(word) ? word : word.replace(/:\d+(:[\w.]+)?$|:\w+=.*/, '')))
    .join(' ');
}

/** Host lists as Slurm and pdsh spell them. */
export function expandHosts(list: string, field: Field): string[] {
  const hosts = new Set<string>();
  addHosts(hosts, list, field);
  return [...hosts];
}

function addHosts(hosts: Set<string>, list: string, field: Field): void {
  if (list.length > MAX_PATTERN_LENGTH) field.reject(`a list of up to ${MAX_PATTERN_LENGTH} characters`);
  for (const pattern of new Set(list.match(PATTERN))) {
    for (const host of expandPattern(pattern, field)) {
      if (!HOST.test(host) && !isIPv6(host)) field.fail(`${quote(host)} is not a host's name`, `give ${EXAMPLE}`);
      if (hosts.add(host).size > MAX_NODES) tooMany(field);
    }
  }
}

function expandPattern(pattern: string, field: Field): string[] {
  // Text and the insides of brackets take turns.
  const parts = pattern.split(/\[([^[\]]*)\]/);
  if (parts.length > 2 * MAX_BRACKETS + 1) field.reject(`a name with up to ${MAX_BRACKETS} ranges`);
  if (parts.length === 3 && parts[0] === '' && isIPv6(parts[1] ?? '')) return [parts.join('')];
  return parts.reduce(
    (starts, part, index) => {
      if (/[[\]]/.test(part)) field.fail(`the brackets in ${quote(pattern)} do not pair up`, `give ${EXAMPLE}`);
      const endings = index % 2 === 0 ? [part] : expandRanges(part, field);
      if (starts.length * endings.length > MAX_NODES) tooMany(field);
      return starts.flatMap((start) => endings.map((ending) => start + ending));
    },
    [''],
  );
}

/** `08-10,12`. Numbers are as wide as the range's first. */
function expandRanges(ranges: string, field: Field): string[] {
  const numbers = [];
  for (const range of ranges.split(',')) {
    const [, first = '', last = first] = /^(\d{1,15})(?:-(\d{1,15}))?$/.exec(range.trim()) ?? [];
    if (first === '' || Number(last) < Number(first))
      field.fail(`${quote(range)} is not a number or a rising range`, `give ${EXAMPLE}`);
    for (let number = Number(first); number <= Number(last); number++) {
      if (numbers.push(String(number).padStart(first.length, '0')) > MAX_NODES) tooMany(field);
    }
  }
  return numbers;
}

function tooMany(field: Field): never {
  field.fail(`there are more than ${MAX_NODES} hosts`, 'name fewer');
}

/** Without the user. */
export function machineOf(host: string): string {
  return host.slice(host.indexOf('@') + 1);
}

/** `Host a`, or `Hosts a, b and 7 more`. */
export function listed(noun: string, names: readonly string[]): string {
  const more = names.length > MAX_LISTED ? ` and ${names.length - MAX_LISTED} more` : '';
  return `${noun}${names.length === 1 ? '' : 's'} ${names.slice(0, MAX_LISTED).join(', ')}${more}`;
}
