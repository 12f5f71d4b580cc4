// How a manager checks many homes of one directory for changes: they pass the request on as a tree. Ids 280 to 299.
import { hash53 } from '../../../base/hash';
import { type Infer, list, path, struct, u53 } from '../codec';
import { message } from '../message';
import type { NodeId } from '../rpc';
import { epoch, type DirectoryStat, nodeId } from './fields';

/** The most calls that one node makes in a recheck. */
export const FAN_OUT = 16;

const known = struct({ home: nodeId, fingerprint: u53 });
export type HomeFingerprint = Infer<typeof known>;

/** To the first of `homes`, which passes it on to the others. Each must answer, and in `epoch`. */
export const recheck = message.safe(280, {
  request: { epoch, directory: path, homes: list(known) },
  reply: { changed: list(nodeId) },
});

/** A hash of all that `readDirectory` says about a directory apart from its names, for which the stamp stands. */
export function directoryFingerprint(stamp: number, { attributes, isStandIn, knownAs }: DirectoryStat): number {
  const { ino, mode, nlink, uid, gid, atimeNs, mtimeNs, ctimeNs } = attributes;
  return hash53([stamp, isStandIn, knownAs?.ino, ino, mode, nlink, uid, gid, atimeNs, mtimeNs, ctimeNs].join());
}

/** Splits `homes` into the subtrees of one node. */
export function branchesOf(homes: readonly HomeFingerprint[]): { first: NodeId; homes: HomeFingerprint[] }[] {
  const size = Math.ceil(homes.length / FAN_OUT);
  return homes.flatMap(({ home }, index) =>
    index % size === 0 ? { first: home, homes: homes.slice(index, index + size) } : [],
  );
}
