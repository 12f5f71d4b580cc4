import { type Awaitable, orElse } from '../../../base/awaitable';
import { asNoAnswer } from '../../../base/errors';
import { isSameFile } from '../../../base/files/attributes';
import type { ReplyOf, RequestOf } from '../../../net/rpc/message';
import { toHomeFiles } from '../../../net/rpc/messages/home-files';
import type { IncomingCall, Rpc } from '../../../net/rpc/rpc';
import type { HomeHandles } from './handles';

type Step<M> = (request: RequestOf<M>, call: IncomingCall) => Awaitable<ReplyOf<M>>;

const PLAIN_OPEN = { inlineBytes: 0, mayOmitHandle: false, isToBeEmptied: false, isMounted: false, closes: [] };

/** Serves a write to a file that the caller does not have open, by the steps that it would otherwise ask for in turn. */
export function serveSingleWrites(
  rpc: Rpc,
  handles: HomeHandles,
  open: Step<typeof toHomeFiles.open>,
  writeThrough: Step<typeof toHomeFiles.writeThrough>,
): void {
  rpc.handle(toHomeFiles.writeAt, async ({ path, file, near, ...write }, call) => {
    const found = await orElse(open({ path, access: 'write', near, ...PLAIN_OPEN }, call), asNoAnswer);
    if (!found?.opened) return {};
    const handle = handles.get(found.opened.handle, call.from);
    try {
      if (!isSameFile(found.attributes, file)) return {};
      const { attributes } = await writeThrough({ handle: handle.id, ...write }, call);
      return { written: { attributes, homeIncarnation: found.opened.incarnation } };
    } finally {
      if (!handle.isClosed) await handles.close(handle);
    }
  });
}
