import { loadAddon } from '../base/host/addon';

/** native/sys/lease-signal.h */
interface Addon {
  onLeaseSignal(listener: () => void): void;
}

const checks = new Set<() => void>();
let isListening = false;

/**
 * Calls `check` whenever the kernel wants one of this process's file leases back. The signal does not say which.
 * @returns what stops that. @throws SetupError if the addon is not built.
 */
export function onLeaseBreak(check: () => void): () => void {
  if (!isListening) (loadAddon('sys') as Addon).onLeaseSignal(() => checks.forEach((each) => each()));
  isListening = true;
  checks.add(check);
  return () => checks.delete(check);
}
