import { HISTORY_MOVES, isInHistory, subjectOf } from '../base/files/history-paths';
import { isWithin, type Path, ROOT } from '../base/path';
import type { Config, Policy, Retention } from './config';

/** The longest matching policy that says anything about `key` wins. */
export function policyAt<Key extends keyof Policy>(config: Config, path: Path, key: Key): Policy[Key] | undefined {
  let best: Policy | undefined;
  for (const policy of config.policies) {
    if (policy[key] === undefined || !isWithin(path, policy.path)) continue;
    if (!best || policy.path.length > best.path.length) best = policy;
  }
  return best?.[key];
}

/** What the policies say, or else the top level. A file's history is put on that file's node, and has as many copies. */
export function settingAt<Key extends 'placement' | 'replicas'>(config: Config, path: Path, key: Key): Config[Key] {
  if (key === 'placement' && isInHistory(path)) return 'local' as Config[Key];
  if (config.policies.length === 0) return config[key];
  if (key === 'replicas' && isWithin(path, HISTORY_MOVES)) return mostReplicas(config) as Config[Key];
  return (policyAt(config, subjectOf(path) ?? path, key) as Config[Key] | undefined) ?? config[key];
}

export function mostReplicas({ replicas, policies }: Config): number {
  return Math.max(replicas, ...policies.map((policy) => policy.replicas ?? 1));
}

/** For `partition: branch` where no policy gives `history`. */
const BRANCH_RETENTION: Retention = { versions: 100, ageMs: 30 * 86_400_000 };

/** How much of a path's history is kept; `undefined` if it has none. */
export function retentionAt(config: Config, path: Path): Retention | undefined {
  return policyAt(config, path, 'history') ?? (branchesAt(config, path) ? BRANCH_RETENTION : undefined);
}

/** The policies that turn history on. */
export function historyPolicies({ policies }: Config): Policy[] {
  return policies.filter(({ history, partition }) => history !== undefined || partition === 'branch');
}

export function isImmutable(config: Config, path: Path): boolean {
  return config.policies.length > 0 && policyAt(config, path, 'immutable') === true && !isInHistory(path);
}

/** Whether any path is meant to have more than one copy. */
export function asksForReplicas({ replicas, policies }: Config): boolean {
  return replicas > 1 || policies.some((policy) => (policy.replicas ?? 1) > 1);
}

/** Whether each side of a partition goes on working at `path`. */
export function branchesAt(config: Config, path: Path): boolean {
  return policyAt(config, path, 'partition') === 'branch';
}

/** Whether `path` branches, and all that can lie beneath it. */
export function branchesWhole(config: Config, path: Path): boolean {
  const stopsBeneath = config.policies.some((policy) => policy.partition === 'stop' && isWithin(policy.path, path));
  return !stopsBeneath && branchesAt(config, path);
}

/** Whether `path` branches, or has to be looked up on the way to one that does. */
export function leadsToBranches(config: Config, path: Path): boolean {
  const isAbove = config.policies.some((policy) => policy.partition === 'branch' && isWithin(policy.path, path));
  return isAbove || branchesAt(config, path);
}

/**
 * Whether what a lost node has at `path` counts as not there, so that work goes on: on paths that branch, and in their
 * history.
 */
export function toleratesLossAt(config: Config, path: Path): boolean {
  return isInHistory(path) ? leadsToBranches(config, subjectOf(path) ?? ROOT) : branchesWhole(config, path);
}

export function asksForBranches({ policies }: Config): boolean {
  return policies.some((policy) => policy.partition === 'branch');
}
