// To any node, about itself.
import { bool, f64, oneOf, struct, text, u32, u53 } from '../codec';
import { message } from '../message';

const space = struct({ bytesTotal: f64, bytesFree: f64, bytesAvailable: f64, filesTotal: f64, filesFree: f64 });

export const toNode = {
  space: message.safe(144, { reply: { diskId: text, space } }),
  status: message.background(145, {
    reply: { pid: u32, isRoot: bool, transport: oneOf(['tcp', 'rdma']), space, underReplicated: u53 },
  }),
  stats: message.background(146, {
    reply: {
      requestsSent: u53,
      dirmerges: u53,
      dirmergeAsks: u53,
      recalls: u53,
      lookups: struct({ table: u53, manager: u53, parent: u53, dirmerge: u53 }),
      bytesRead: u53,
      bytesWritten: u53,
      bytesCopied: u53,
      bytesLent: u53,
      bytesBorrowed: u53,
      borrowsMissed: u53,
      referrals: u53,
      rdmaBytes: u53,
      openFiles: u53,
      watches: u53,
      polled: u53,
      unwatched: u53,
      memoryBytes: u53,
    },
  }),
};

/** Before a stage-out: check all copies now for what other programs have done to them. */
export const checkCopies = message.safe(302, {});
