import type { Config } from '../config/config';
import type { Clock, Random } from '../base/clock';
import type { Counters } from '../base/counters';
import type { Log } from '../base/log';
import type { Rpc } from '../net/rpc/rpc';
import type { Leases } from './leases';
import type { Membership } from './membership';

/** A process's basic services, which the simulation replaces. A class names those that it uses with `Pick`. */
export interface Context {
  readonly config: Config;
  readonly clock: Clock;
  readonly random: Random;
  readonly log: Log;
  readonly rpc: Rpc;
  readonly membership: Membership;
  readonly leases: Leases;
  readonly counters: Counters;
}
