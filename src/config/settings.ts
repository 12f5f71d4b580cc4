import { posix } from 'node:path';
import { isIP } from 'node:net';
import { PLACEMENTS, TRANSPORT_CHOICES, ALL_REPLICAS, PARTITION_CHOICES } from './config';
import type { Config, Policy, Retention } from './config';
import type { Field } from './field';
import { BYTES, MILLISECONDS } from './units';
import { fromEscapedText, isPath, type Path } from '../base/path';

export const SETTING_KEYS = [
  'name',
  'transport',
  'tls',
  'replicas',
  'placement',
  'minFree',
  'degraded',
  'migration',
  'revalidate',
  'failureTimeout',
  'startTimeout',
  'cacheSize',
  'nfsAllow',
  'nfsRootSquash',
  'nfsSecurePorts',
  'policies',
] as const;
type SettingFields = Partial<Record<(typeof SETTING_KEYS)[number], Field | undefined>>;

const POLICY_KEYS = ['path', 'replicas', 'placement', 'history', 'partition', 'merge', 'immutable'] as const;
const MAX_POLICIES = 1000;
const MAX_VERSIONS = 100_000;
const MAX_MERGE_WORDS = 1000;
const MAX_NETWORKS = 10_000;
const LOOPBACK_NETWORKS = ['127.0.0.0/8', '::1/128'];

/** What a configuration says apart from who takes part. */
export function readSettings(fields: SettingFields): Omit<Config, 'nodes' | 'secret'> {
  const tls = fields.tls?.boolean() ?? false;
  const transport = fields.transport?.choice(TRANSPORT_CHOICES) ?? 'auto';
  if (tls && transport === 'rdma') {
    fields.transport?.fail('the transport is rdma, which "tls: true" cannot encrypt', 'choose tcp, or turn tls off');
  }
  return {
    name: fields.name ? readFederationName(fields.name) : 'fedfs',
    transport: tls ? 'tcp' : transport,
    tls,
    replicas: fields.replicas ? readReplicas(fields.replicas) : 1,
    placement: fields.placement?.choice(PLACEMENTS) ?? 'local',
    migration: fields.migration?.choice(['off', 'adaptive'] as const) ?? 'off',
    minFreeBytes: fields.minFree?.quantity(BYTES, '0', '4PiB') ?? 1 << 30,
    degraded: fields.degraded?.choice(['fail', 'partial'] as const) ?? 'fail',
    revalidateMs: fields.revalidate?.quantity(MILLISECONDS, '10ms', '1d') ?? 1000,
    failureTimeoutMs: fields.failureTimeout?.quantity(MILLISECONDS, '100ms', '1d') ?? 5000,
    startTimeoutMs: fields.startTimeout?.quantity(MILLISECONDS, '100ms', '1d') ?? 30_000,
    cacheSizeBytes: fields.cacheSize?.quantity(BYTES, '1MiB', '16TiB') ?? 256 << 20,
    nfsAllow: fields.nfsAllow?.items('a network in nfsAllow', MAX_NETWORKS).map(readNetwork) ?? LOOPBACK_NETWORKS,
    nfsRootSquash: fields.nfsRootSquash?.boolean() ?? true,
    nfsSecurePorts: fields.nfsSecurePorts?.boolean() ?? true,
    policies: readPolicies(fields.policies),
  };
}

function readFederationName(field: Field): string {
  const wanted = 'a name of up to 255 bytes, on one line';
  const name = field.text(wanted);
  return /\p{Cc}/u.test(name) || Buffer.byteLength(name) > 255 ? field.reject(wanted) : name;
}

function readNetwork(field: Field): string {
  const wanted = 'an IP address or a network, such as 10.0.0.0/24';
  const [, address = '', prefix] = /^([^/%]*)(?:\/(\d{1,3}))?$/.exec(field.word(wanted)) ?? [];
  const bits = isIP(address) === 4 ? 32 : 128;
  if (!isIP(address) || Number(prefix) > bits) field.reject(wanted);
  return `${address}/${Number(prefix ?? bits)}`;
}

function readPolicies(list: Field | undefined): Policy[] {
  const seen = new Set<Path>();
  return (list?.items('a policy', MAX_POLICIES) ?? []).map((item) => {
    const policy = readPolicy(item);
    if (seen.has(policy.path)) item.fail('two policies have the same path', 'join them into one');
    seen.add(policy.path);
    return policy;
  });
}

/** Adds the paths of `--immutable`. One that has a policy keeps that policy's other keys. */
export function withImmutable(policies: readonly Policy[], fields: readonly Field[]): Policy[] {
  const byPath = new Map(policies.map((policy) => [policy.path, policy]));
  for (const field of fields) {
    const path = readPolicyPath(field);
    byPath.set(path, { ...byPath.get(path), path, immutable: true });
    if (byPath.size > MAX_POLICIES) field.fail(`there are more than ${MAX_POLICIES} policies`, 'name a common parent');
  }
  return [...byPath.values()];
}

function readPolicy(item: Field): Policy {
  const fields = item.keys(POLICY_KEYS);
  const path = readPolicyPath(fields.path ?? item.fail('a policy has no path', 'add one, such as "path: /results"'));
  const partition = fields.partition?.choice(PARTITION_CHOICES);
  if (partition !== 'branch') {
    fields.merge?.fail('there is a merge command, but nothing branches', 'add "partition: branch" to this policy');
  }
  return {
    path,
    placement: fields.placement?.choice(PLACEMENTS),
    replicas: fields.replicas && readReplicas(fields.replicas),
    immutable: fields.immutable?.boolean(),
    history: fields.history && readRetention(fields.history),
    partition,
    merge: fields.merge && readCommand(fields.merge),
  };
}

function readReplicas(field: Field): number {
  const wanted = 'a number from 1 up, or all';
  const word = field.word(wanted);
  if (!/^(0*[1-9]\d*|all)$/.test(word)) field.reject(wanted);
  return word === 'all' ? ALL_REPLICAS : Math.min(Number(word), ALL_REPLICAS);
}

function readPolicyPath(field: Field): Path {
  const wanted = 'a path in the federation that starts with "/"';
  const path = fromEscapedText(posix.normalize(field.text(wanted)).replace(/(.)\/$/s, '$1'));
  return isPath(path) ? path : field.reject(wanted);
}

function readRetention(field: Field): Retention {
  const { versions, age } = field.keys(['versions', 'age'] as const);
  return { versions: versions && readVersions(versions), ageMs: age?.quantity(MILLISECONDS, '1s', '36500d') };
}

function readVersions(field: Field): number {
  const wanted = `a number from 1 to ${MAX_VERSIONS}`;
  const word = field.word(wanted);
  return /^0*[1-9]\d*$/.test(word) && Number(word) <= MAX_VERSIONS ? Number(word) : field.reject(wanted);
}

function readCommand(field: Field): string[] {
  const wanted = 'a command and its arguments, such as [git, merge-file]';
  const words = field.items('a word of merge', MAX_MERGE_WORDS).map((word) => word.text(wanted));
  return words.length > 0 ? words : field.reject(wanted);
}
