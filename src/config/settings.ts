import { isIP } from 'node:net';
import { type Config, PLACEMENTS, TRANSPORT_CHOICES } from './config';
import type { Field } from './field';
import { readPolicies, readReplicas } from './read-policies';
import { BYTES, MILLISECONDS } from './units';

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
