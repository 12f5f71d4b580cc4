import type { Context } from '../../cluster/context';

/** What a process has before its first view, and so all that a side without a majority can count on. */
export type Basics = Pick<Context, 'config' | 'clock' | 'random' | 'log' | 'rpc'>;

export function randomNumber({ random }: Pick<Basics, 'random'>): number {
  return Buffer.from(random.bytes(6)).readUIntLE(0, 6);
}
