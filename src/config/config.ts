// This folder turns a YAML or JSON file, an object, or command-line flags into a checked `Config`, which this file
// defines. load.ts is the way in. Every value is read through a `Field`, so that each error names its line and a
// remedy.
import type { Address } from '../base/host/address';
import { ConfigError } from '../base/errors';
import type { Path } from '../base/path';

export const TRANSPORT_CHOICES = ['auto', 'rdma', 'tcp'] as const;
export type TransportChoice = (typeof TRANSPORT_CHOICES)[number];

export const PLACEMENTS = ['local', 'manager', 'most-free'] as const;
type Placement = (typeof PLACEMENTS)[number];

export const PARTITION_CHOICES = ['stop', 'branch'] as const;

export const MAX_NODES = 4095;

/** `replicas: all`. A count above the number of nodes means one copy on each. */
export const ALL_REPLICAS = MAX_NODES;

export interface NodeConfig {
  readonly name: string;
  readonly address: Address;
  /** The store. Absolute, as is `mount`. */
  readonly dir: string;
  readonly mount?: string | undefined;
  readonly nfs?: Address | undefined;
}

/** How much of a file's history is kept. A bound that is absent does not apply. */
export interface Retention {
  readonly versions?: number | undefined;
  readonly ageMs?: number | undefined;
}

export interface Policy {
  readonly path: Path;
  readonly placement?: Placement | undefined;
  readonly replicas?: number | undefined;
  readonly immutable?: boolean | undefined;
  readonly history?: Retention | undefined;
  readonly partition?: (typeof PARTITION_CHOICES)[number] | undefined;
  /** A command and its arguments. */
  readonly merge?: readonly string[] | undefined;
}

/** The settings that all processes must have alike, by the name of their key as a message shows it. */
export type SharedSettings = Readonly<Record<string, unknown>>;

/** A checked configuration with every default filled in. Plain data: it crosses to threads and child processes. */
export interface Config {
  readonly name: string;
  readonly secret: Uint8Array;
  /** With `tls`, always `tcp`. */
  readonly transport: TransportChoice;
  readonly tls: boolean;
  readonly replicas: number;
  readonly placement: Placement;
  readonly migration: 'off' | 'adaptive';
  readonly minFreeBytes: number;
  readonly degraded: 'fail' | 'partial';
  readonly revalidateMs: number;
  readonly failureTimeoutMs: number;
  readonly startTimeoutMs: number;
  readonly cacheSizeBytes: number;
  /** Addresses, each with a prefix length: `127.0.0.0/8`. */
  readonly nfsAllow: readonly string[];
  readonly nfsRootSquash: boolean;
  readonly nfsSecurePorts: boolean;
  readonly nodes: readonly NodeConfig[];
  readonly policies: readonly Policy[];
  /** The federation's own values, in a process that overrides some on purpose, as a staging client does. */
  readonly sharedSettings?: SharedSettings | undefined;
}

/** No node can have this name, for its brackets. */
export const WITNESS_NAME = '(witness)';

/** @throws ConfigError */
export function nodeNamed({ nodes }: Config, name: string): NodeConfig {
  const node = nodes.find((candidate) => candidate.name === name);
  if (node) return node;
  const names = nodes.slice(0, 10).map((candidate) => candidate.name);
  if (nodes.length > names.length) names.push('...');
  throw new ConfigError(`The configuration has no node named "${name}"; choose one of ${names.join(', ')}.`);
}
