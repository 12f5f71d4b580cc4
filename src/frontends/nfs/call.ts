import type { Attributes, Identity } from '../../base/files/attributes';
import type { Path } from '../../base/path';
import type { Caller } from '../../base/files/permissions';
import type { FileSystem } from '../../federal/file-system';
import type { ExportPolicy } from './export-policy';
import type { HandleCache } from './handle-cache';
import type { OpenFileCache } from './open-file-cache';
import type { OutageRetrier } from './outage-retrier';
import type { LocatedFile } from './search';
import type { WriteVerifier } from './verifier';
import type { XdrReader, XdrWriter } from './rpc/xdr';

/** What the calls of one server share. */
export interface Export {
  readonly fileSystem: FileSystem;
  readonly isReadOnly: (path: Path) => boolean;
  readonly gate: ExportPolicy;
  readonly handles: HandleCache;
  readonly openFiles: OpenFileCache;
  readonly patience: OutageRetrier;
  readonly verifier: WriteVerifier;
  readonly allow: readonly string[];
  /** Equal on every node. */
  readonly fsid: number;
  /** Who this process runs as. */
  readonly uid: number;
  readonly startedNs: bigint;
}

/** The memory that a call counts for, against the limits of its connection. */
export interface MemoryCharge {
  readonly requestBytes: number;
  /** Set it for a large reply, before the first `await`, so that the next call is not started on the same room. */
  replyBytes: number;
}

export interface NfsCall {
  readonly server: Export;
  readonly caller: Caller;
  readonly input: XdrReader;
  /** Stands after the status OK, which a throw replaces. */
  readonly output: XdrWriter;
  readonly charge: MemoryCharge;
  /** Where this run found its handles. */
  readonly located: LocatedFile[];
  /** The server before this one may have carried it out, and died before it answered. */
  readonly mayBeResent: boolean;
  /** A run in this process has changed a name, or has failed in a way that leaves that open. */
  mayHaveActed: boolean;
  /** The file that an earlier run began to remove, move or link. */
  actedOn: Identity | undefined;
  /** Of the file that the call is about, for the reply to a failure. */
  subject: Attributes | undefined;
}

/** Reads all its arguments before it acts. If it throws EIO it is run again. */
export type Procedure = (call: NfsCall) => Promise<void> | void;
