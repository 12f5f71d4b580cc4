import type { Config, Policy, SharedSettings } from './config';

const POLICY_KEYS = ['replicas', 'placement', 'immutable', 'history', 'partition', 'merge'] as const;

/**
 * The settings that all processes of a federation must have alike, since each relies on the others to keep them. The
 * rest, such as `cacheSize`, are each process's own.
 */
export function sharedSettingsOf(config: Config): SharedSettings {
  if (config.sharedSettings) return config.sharedSettings;
  const policies = config.policies.toSorted((a, b) => (a.path < b.path ? -1 : 1));
  const byPath = (key: keyof Policy) =>
    policies.flatMap((policy) => (policy[key] === undefined ? [] : [[policy.path, policy[key]]]));
  return {
    '"replicas"': config.replicas,
    '"migration"': config.migration,
    '"revalidate"': config.revalidateMs,
    '"failureTimeout"': config.failureTimeoutMs,
    ...Object.fromEntries(POLICY_KEYS.map((key) => [`"${key}" under "policies"`, byPath(key)])),
  };
}
