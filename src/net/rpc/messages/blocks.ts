// The cooperative cache. A block is one of a file's aligned mebibytes, and a data version is one state of its contents.
import { bool, list, oneOf, optional, payload, struct, u53 } from '../codec';
import { message } from '../message';
import { attributes, nodeId } from './fields';

export const blocks = {
  /** To the file's home. It sends the block, or names `holders` that have it or are about to, in the order to try them. */
  fetch: message.safe(220, {
    /** `missed` are nodes that did not deliver. With `mustSend`, the home sends the block whoever has it. */
    request: { handle: u53, index: u53, missed: list(nodeId), mustSend: bool },
    reply: {
      attributes,
      tokenId: u53,
      secondaries: optional(list(nodeId)),
      /**
       * Only with a read token. `turn` orders a block's holders: one may wait only for an earlier one, so none wait in
       * a circle.
       */
      dataVersion: optional(struct({ id: u53, turn: u53 })),
      holders: list(nodeId),
      data: payload,
    },
  }),
  /** To a holder. One that is still waiting for the block says `coming` now and then, which shows that it lives. */
  borrow: message.safe(221, {
    request: { ino: u53, dataVersion: u53, index: u53, turn: u53 },
    reply: { outcome: oneOf(['lent', 'coming', 'gone']), data: payload },
  }),
};
