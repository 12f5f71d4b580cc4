import { readFileSync } from 'node:fs';

const CAPABILITY_BITS = { ipcLock: 14n, sysAdmin: 21n };

function field(file: string, pattern: RegExp): string | undefined {
  return pattern.exec(readFileSync(`/proc/self/${file}`, 'latin1'))?.[1];
}

/** Whether it counts for the whole machine: only outside a user namespace, where every id maps to itself. */
export function hasCapability(name: keyof typeof CAPABILITY_BITS): boolean {
  const capabilities = BigInt(`0x${field('status', /^CapEff:\s*(\w+)/m) ?? '0'}`);
  const isHeld = ((capabilities >> CAPABILITY_BITS[name]) & 1n) !== 0n;
  return isHeld && field('uid_map', /^\s*0\s+0\s+(\d+)/) === '4294967295';
}

/** This process's limit, or `Infinity`. Node raises that on open files as far as it may when it starts. */
export function limitOn(resource: 'locked memory' | 'open files'): number {
  return Number(field('limits', new RegExp(`^Max ${resource}\\s+(\\d+)`, 'm')) ?? Infinity);
}

export function pinnedBytes(): number {
  return Number(field('status', /^VmPin:\s*(\d+)/m) ?? 0) * 1024;
}
