import type { Log } from '../../base/log';

const PERIOD_MS = 60_000;
const MAX_WARNINGS_PER_PERIOD = 20;

export type Warn = (message: string) => void;

/** Logs each message once a minute at most, so that a client cannot fill the log by repeating a call. */
export function throttledWarnings(log: Log): Warn {
  const warned = new Set<string>();
  let periodEndMs = 0;
  return (message) => {
    if (performance.now() >= periodEndMs) {
      warned.clear();
      periodEndMs = performance.now() + PERIOD_MS;
    }
    if (warned.has(message) || warned.size >= MAX_WARNINGS_PER_PERIOD) return;
    warned.add(message);
    log('warn', message);
  };
}
