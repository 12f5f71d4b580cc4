import { isWithin, type Path } from '../core/path';
import type { Config, Policy } from './config';

/** The longest matching policy that says anything about `key` wins. */
export function policyAt<Key extends keyof Policy>(config: Config, path: Path, key: Key): Policy[Key] | undefined {
  let best: Policy | undefined;
  for (const policy of config.policies) {
    if (policy[key] === undefined || !isWithin(path, policy.path)) continue;
    if (!best || policy.path.length > best.path.length) best = policy;
  }
  return best?.[key];
}

/** What the policies say, or else the top level. */
export function settingAt<Key extends 'placement' | 'replicas'>(config: Config, path: Path, key: Key): Config[Key] {
  return (policyAt(config, path, key) as Config[Key] | undefined) ?? config[key];
}

/** Whether any path is meant to have more than one copy. */
export function asksForReplicas({ replicas, policies }: Config): boolean {
  return replicas > 1 || policies.some((policy) => (policy.replicas ?? 1) > 1);
}
