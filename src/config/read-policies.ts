import { posix } from 'node:path';
import { fromEscapedText, isPath, type Path } from '../base/path';
import { ALL_REPLICAS, PARTITION_CHOICES, PLACEMENTS, type Policy, type Retention } from './config';
import type { Field } from './field';
import { MILLISECONDS } from './units';

const POLICY_KEYS = ['path', 'replicas', 'placement', 'history', 'partition', 'merge', 'immutable'] as const;
const MAX_POLICIES = 1000;
const MAX_VERSIONS = 100_000;
const MAX_MERGE_WORDS = 1000;

export function readPolicies(list: Field | undefined): Policy[] {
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

export function readReplicas(field: Field): number {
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
