import { MILLISECONDS, parseQuantity } from '../config/units';
import { ConfigError } from '../base/errors';

const ISO_TIME = /^(\d{4}-\d\d-\d\d)(?:[T ](\d\d:\d\d(?::\d\d(?:[.,]\d+)?)?) ?(Z|[+-]\d\d:?\d\d)?)?$/i;

/** ISO 8601, in the local zone unless it names one; `@` and seconds since 1970; or a duration, for that long ago. */
export function parseTime(text: string, nowMs: number): number {
  const [, day, time = '00:00', zone = ''] = ISO_TIME.exec(text) ?? [];
  const timeMs = day
    ? parseIso(day, `${time.replace(',', '.')}${zone.toUpperCase()}`)
    : /^@\d+(\.\d+)?$/.test(text)
      ? Math.floor(Number(text.slice(1)) * 1000)
      : nowMs - parseQuantity(text.replace(/ ago$/, ''), MILLISECONDS);
  if (!Number.isNaN(new Date(timeMs).getTime())) return timeMs;
  throw new ConfigError(`"${text}" is no time; give one such as 2026-01-31T14:05:00Z, "2026-01-31 14:05" or "2h ago".`);
}

/** `Date` alone would take February 30 for a day in March. */
function parseIso(day: string, time: string): number {
  const midnight = new Date(`${day}T00:00Z`);
  const isReal = !Number.isNaN(midnight.getTime()) && midnight.toISOString().startsWith(day);
  return isReal ? Date.parse(`${day}T${time}`) : NaN;
}
