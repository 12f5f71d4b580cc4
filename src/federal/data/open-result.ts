import type { AccessMode, AttributeChanges, Attributes } from '../../base/files/attributes';
import type { OpenedAt } from '../../net/rpc/messages/copy-locks';
import type { NodeId } from '../../net/rpc/rpc';
import type { Validity } from '../file-system';
import type { CachedOpen } from './cached-open';
import type { RemoteHandle } from './home-link';

/** What opening a file has brought, from which an open file is made. */
export interface OpenResult {
  readonly contents?: Uint8Array | undefined;
  /** It has one of these two. */
  readonly remoteHandle?: RemoteHandle;
  readonly cachedOpen?: CachedOpen | undefined;
  readonly attributes: Attributes;
  readonly isImmutable?: boolean;
  /** It is a local file that is equal to this immutable one, whose attributes it shows. */
  readonly standsFor?: Attributes;
  readonly access: AccessMode;
  readonly created: boolean;
  /** The home has truncated it. To do so again would drop what others have appended since. */
  readonly isEmptied?: boolean;
  readonly validity?: Validity | undefined;
  /** The node that counts as local. */
  readonly near: NodeId;
  /**
   * The rest is for a file whose name is on several nodes. This changes the attributes of all of those files.
   * @returns `undefined` if it has lost the name.
   */
  readonly changeCopies?: ((changes: AttributeChanges) => Promise<Attributes | undefined>) | undefined;
  /** Where the other files are, on which another federation may hold locks. */
  readonly openedAt?: OpenedAt | undefined;
  /** Makes each of the other files a copy that follows this one's changes, or else a conflict. */
  readonly beforeWriting?: (() => Promise<void>) | undefined;
}
