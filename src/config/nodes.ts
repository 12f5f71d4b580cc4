import { isIPv4, isIPv6 } from 'node:net';
import { type Address, formatAddress } from '../base/host/address';
import { MAX_NODES, type NodeConfig } from './config';
import type { Field } from './field';
import { isWildcard, LOOPBACK, thisHostTest } from './hosts';
import { pathAndAncestors, realPathOf } from './real-path';

const NODE_KEYS = ['name', 'address', 'dir', 'mount', 'nfs'] as const;
/** A node's name becomes part of file names, in conflicts. */
export const NODE_NAME = /^[a-z0-9][\w.-]{0,63}$/i;
const HOST_NAME = /^(?![\d.]+$)[\w][\w.-]{0,252}$/;
export const MAX_PORT = 65535;
const MAX_LOCAL_PATH_BYTES = 4095;

/** A node, with the place to blame for a fault in each of its keys. */
export interface WrittenNode {
  readonly node: NodeConfig;
  readonly fields: { readonly [Key in (typeof NODE_KEYS)[number]]?: Field | undefined };
}

/** @param isLaunched A launcher finds ports itself, so its nodes need no address. */
export function readNodes(field: Field, isLaunched: boolean): WrittenNode[] {
  return field.items('a node', MAX_NODES).map((item) => {
    const fields = item.keys(NODE_KEYS);
    const lacks = (key: string, example: string) =>
      item.fail(`a node has no ${key}`, `add one, such as "${key}: ${example}"`);
    if (!fields.address && !isLaunched) lacks('address', '127.0.0.1:7001');
    const node = {
      name: readNodeName(fields.name ?? lacks('name', 'a')),
      address: fields.address ? readNodeAddress(fields.address, isLaunched) : { host: LOOPBACK, port: 0 },
      dir: readLocalPath(fields.dir ?? lacks('dir', '/local/scratch')),
      mount: fields.mount && readLocalPath(fields.mount),
      nfs: fields.nfs && readNfsAddress(fields.nfs),
    };
    return { node, fields };
  });
}

function readNodeName(field: Field): string {
  const wanted = 'up to 64 letters, digits, ".", "_" and "-", starting with a letter or digit';
  const name = field.text(wanted).trim();
  return NODE_NAME.test(name) ? name : field.reject(wanted);
}

/** `[NAME=]PATH`. What cannot be a name, as in `./year=2024`, is part of the path. */
export function splitDirFlag(flag: string): { readonly name?: string; readonly path: string } {
  const name = flag.slice(0, Math.max(flag.indexOf('='), 0));
  return NODE_NAME.test(name) ? { name, path: flag.slice(name.length + 1) } : { path: flag };
}

export function readLocalPath(field: Field): string {
  const path = field.path();
  if (Buffer.byteLength(path) > MAX_LOCAL_PATH_BYTES) field.reject(`a path of up to ${MAX_LOCAL_PATH_BYTES} bytes`);
  if (/\p{Cs}/u.test(path)) field.reject('a path that is UTF-8, such as a symbolic link to this one');
  return path;
}

function parseAddress(text: string): Address | undefined {
  const [, bracketed, plain = '', digits] = /^(?:\[(.+)\]|([^:]+)):(\d{1,5})$/.exec(text) ?? [];
  const isHost = bracketed === undefined ? isIPv4(plain) || HOST_NAME.test(plain) : isIPv6(bracketed);
  const port = Number(digits);
  return isHost && port <= MAX_PORT ? { host: bracketed ?? plain, port } : undefined;
}

export function readNodeAddress(field: Field, isLaunched: boolean): Address {
  const wanted = `HOST:PORT or "[IPv6]:PORT", with a port from 1 to ${MAX_PORT}`;
  const address = parseAddress(field.word(wanted));
  if (!address || (address.port === 0 && !isLaunched)) field.reject(wanted);
  if (isWildcard(address.host)) field.reject('an address at which the others reach this node');
  return address;
}

export function readNfsAddress(field: Field): Address {
  const wanted = `PORT, HOST:PORT or "[IPv6]:PORT", with a port up to ${MAX_PORT}`;
  const word = field.word(wanted);
  return parseAddress(/^\d+$/.test(word) ? `${LOOPBACK}:${word}` : word) ?? field.reject(wanted);
}

/** Refuses nodes that would get in each other's way. */
export function checkNodes(nodes: readonly WrittenNode[]): NodeConfig[] {
  checkNames(nodes);
  checkAddresses(nodes);
  checkPlaces(nodes);
  return nodes.map(({ node }) => node);
}

function checkNames(nodes: readonly WrittenNode[]): void {
  const names = new Set<string>();
  for (const { node, fields } of nodes) {
    if (names.has(node.name))
      fields.name?.fail(`the node name "${node.name}" is used twice`, 'give each node its own name');
    names.add(node.name);
  }
}

function checkAddresses(nodes: readonly WrittenNode[]): void {
  const owners = new Map<string, string>();
  for (const { node, fields } of nodes) {
    for (const key of ['address', 'nfs'] as const) {
      const address = node[key];
      if (!address?.port) continue;
      const text = formatAddress(address.host === 'localhost' ? { ...address, host: LOOPBACK } : address);
      // Every host has a loopback and a wildcard address of its own to serve NFS on.
      const id = key === 'nfs' && address.host !== node.address.host ? `${node.address.host} ${text}` : text;
      const owner = owners.get(id);
      if (owner !== undefined) {
        fields[key]?.fail(`the address ${text} is already used by node "${owner}"`, 'choose another port');
      }
      owners.set(id, node.name);
    }
  }
}

/** No store or mount point may be, or lie in, another on its host: a file would have two names, or contain itself. */
function checkPlaces(nodes: readonly WrittenNode[]): void {
  const isThisHost = thisHostTest();
  const places = nodes.flatMap(({ node, fields }) => {
    const isHere = isThisHost(node.address.host);
    const host = isHere ? '' : node.address.host;
    return (['dir', 'mount'] as const).flatMap((key) => {
      const path = node[key];
      if (path === undefined) return [];
      const description = `the ${key === 'dir' ? 'store' : 'mount point'} of node "${node.name}" (${path})`;
      return { host, path: isHere ? realPathOf(path) : path, description, field: fields[key] };
    });
  });
  const firstAt = new Map(places.toReversed().map((place) => [place.host + place.path, place]));
  for (const place of places) {
    for (const path of pathAndAncestors(place.path)) {
      const other = firstAt.get(place.host + path);
      if (!other || other === place) continue;
      const relation = path === place.path ? 'is the same directory as' : 'is inside';
      place.field?.fail(
        `${place.description} ${relation} ${other.description}`,
        'choose directories that are not nested or equal',
      );
    }
  }
}
