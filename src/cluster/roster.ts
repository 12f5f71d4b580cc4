// A roster is what Paxos decides: an entry for each node and the witness, with its process. A view is made from it.
import { formatAddress } from '../base/host/address';
import { FsError } from '../base/errors';
import type { Roster, RosterEntry } from '../net/rpc/messages/membership';
import { type NodeAddress, type NodeId, WITNESS } from '../net/rpc/rpc';
import type { Member, View } from './membership';
import { Rendezvous } from './rendezvous';

/** The incarnation of a node that has none in a view. */
export const LOST = 0;

const MAX_NAMES_IN_A_MESSAGE = 20;

export interface ListedNode extends NodeAddress {
  readonly dir?: string | undefined;
}

/** Gives each node its id: its place among the names, sorted by code unit so that no locale can change it. */
export function numberNodes(nodes: readonly Omit<ListedNode, 'id'>[]): ListedNode[] {
  const sorted = nodes.toSorted((a, b) => (a.name < b.name ? -1 : 1));
  return sorted.map(({ name, address, dir }, index) => ({ id: index + 1, name, address, dir }));
}

/** What precedes the first view. */
export function emptyRoster(nodes: readonly ListedNode[]): Roster {
  const unknown = { storeId: 0, hasJournal: false, incarnation: LOST, since: 0, isLeaving: false, isListed: true };
  const entries = nodes.map(({ id, name, address, dir = '' }) => ({ id, name, address, dir, ...unknown }));
  entries.sort((a, b) => a.id - b.id);
  return { epoch: 0, viewEpoch: 0, origin: 0, founded: 0, isFirst: false, lastId: entries.at(-1)?.id ?? 0, entries };
}

type Entries = Pick<Roster, 'entries'>;

export function isUp(entry: RosterEntry): boolean {
  return entry.incarnation !== LOST;
}

export function idsOf(nodes: readonly { readonly id: NodeId }[]): NodeId[] {
  return nodes.map(({ id }) => id);
}

export function membersOf({ entries }: Entries): RosterEntry[] {
  return entries.filter((entry) => entry.id !== WITNESS);
}

export function votersOf({ entries }: Entries): RosterEntry[] {
  return entries.filter(isUp);
}

/** The witness has half a vote, so it only breaks a tie. */
export function weightOf({ id }: { readonly id: NodeId }): number {
  return id === WITNESS ? 1 : 2;
}

/** Whether those for which `counts` holds are a majority. */
export function isMajority(voters: readonly RosterEntry[], counts: (node: NodeId) => boolean): boolean {
  return voters.reduce((lead, voter) => lead + weightOf(voter) * (counts(voter.id) ? 1 : -1), 0) > 0;
}

/** How many of `sorted`, which is in the order of ids, come before `node`. */
export function indexAmong(sorted: readonly { readonly id: NodeId }[], node: NodeId): number {
  let low = 0;
  for (let high = sorted.length; low < high;) {
    const middle = (low + high) >>> 1;
    if ((sorted[middle]?.id ?? 0) < node) low = middle + 1;
    else high = middle;
  }
  return low;
}

function find<T extends { readonly id: NodeId }>(sorted: readonly T[], node: NodeId): T | undefined {
  const found = sorted[indexAmong(sorted, node)];
  return found?.id === node ? found : undefined;
}

export function entryOf({ entries }: Entries, node: NodeId): RosterEntry | undefined {
  return find(entries, node);
}

export function incarnationIn(roster: Entries, node: NodeId): number {
  return entryOf(roster, node)?.incarnation ?? LOST;
}

function memberIn(entry: RosterEntry): Member {
  const { id, name, address, dir, incarnation, since, isLeaving, isListed, storeId, hasJournal } = entry;
  const state = isUp(entry) ? 'up' : 'lost';
  return { id, name, address, dir, incarnation, since, isLeaving, isListed, storeId, hasJournal, state };
}

export function viewOf(roster: Roster): View {
  const members = membersOf(roster).map(memberIn);
  const up = members.filter(({ state }) => state === 'up');
  const managers = new Rendezvous(up);
  return {
    epoch: roster.viewEpoch,
    isFirst: roster.isFirst,
    origin: roster.origin,
    members,
    up: idsOf(up),
    lost: idsOf(members.filter(({ state }) => state === 'lost')),
    managerOf: (path) => managers.ownerOf(path),
    nameOf: (node) => find(members, node)?.name ?? `#${node}`,
    idOf: (name) => members.find((member) => member.name === name)?.id,
    memberOf: (node) => find(members, node),
  };
}

/** `node a`, or `nodes a, b`, with a count in place of the end of a long list. */
export function nameNodes(roster: Roster, ids: readonly NodeId[], describe = (entry: RosterEntry) => entry.name) {
  const wanted = new Set(ids);
  const names = roster.entries.filter((entry) => wanted.has(entry.id)).map(describe);
  const more = names.splice(MAX_NAMES_IN_A_MESSAGE).length;
  return `${ids.length === 1 ? 'node' : 'nodes'} ${names.join(', ')}${more > 0 ? ` and ${more} more` : ''}`;
}

export function withAddress({ name, address }: RosterEntry): string {
  return `${name} (${formatAddress(address)})`;
}

export function noMajority(roster: Roster, missing: readonly NodeId[]): FsError {
  return new FsError('EIO', `no majority is left without ${nameNodes(roster, missing)}`);
}
