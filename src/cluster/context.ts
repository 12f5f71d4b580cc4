import type { Config } from '../config/config';
import type { Clock, Random } from '../base/clock';
import type { Counters } from '../base/counters';
import type { Log } from '../base/log';
import type { Rpc } from '../net/rpc/rpc';
import type { Membership } from './membership';

/** What the manager, the home and the federal code of one process share. */
export interface Context {
  readonly config: Config;
  readonly clock: Clock;
  readonly random: Random;
  readonly log: Log;
  readonly rpc: Rpc;
  readonly membership: Membership;
  readonly counters: Counters;
}
