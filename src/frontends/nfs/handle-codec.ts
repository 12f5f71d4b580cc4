import { createHmac, createSecretKey, type KeyObject, timingSafeEqual } from 'node:crypto';
import { FsError } from '../../base/errors';
import { type Attributes, type Identity, isDirectory } from '../../base/files/attributes';
import { cookieOf } from '../../base/files/cookie';
import { type Bytes, namesOf, type Path, toBuffer, toBytes } from '../../base/path';
import { NfsError } from './status';

// kind (1 byte) | depth (1) | ino (8) | generation (4) | a hash of each name (0 to 42) | signature (8)
export const MAX_HANDLE_BYTES = 64;
const DIRECTORY = 1;
const OTHER_FILE = 2;
const DEPTH_AT = 1;
const INO_AT = 2;
const GENERATION_AT = 10;
const HASHES_AT = 14;
const SIGNATURE_BYTES = 8;
const ROOM_FOR_HASHES_BYTES = MAX_HANDLE_BYTES - HASHES_AT - SIGNATURE_BYTES;
const MAX_DEPTH = 255;
const MAX_HASH_BYTES = 3;
const COOKIE_BITS = 53;

/** The cookies, from `start` to just before `end`, that begin with a name's hash. The name is in that part of the listing. */
export interface CookieRange {
  readonly start: number;
  readonly end: number;
}

export interface HandleContents extends Identity {
  readonly isDirectory: boolean;
  /** For each name of the path that the file had when the handle was made; `undefined` if they were too many. */
  readonly trail: readonly CookieRange[] | undefined;
}

function hashBytesAt(depth: number): number {
  return Math.min(MAX_HASH_BYTES, Math.floor(ROOM_FOR_HASHES_BYTES / depth));
}

function cookiesPerHash(hashBytes: number): number {
  return 2 ** (COOKIE_BITS - 8 * hashBytes);
}

/** The inode number that a handle claims, unchecked. */
export function claimedIno(handle: Bytes): number {
  let ino = 0;
  for (let at = INO_AT; at < GENERATION_AT; at++) ino = ino * 256 + handle.charCodeAt(at);
  return ino;
}

export function isDirectoryHandle(handle: Bytes): boolean {
  return handle.charCodeAt(0) === DIRECTORY;
}

/** Handles are signed, so that nobody gets past a directory's permissions, or starts a scan, with a guess. */
export class HandleCodec {
  private readonly key: KeyObject;

  constructor(secret: Uint8Array, federation: string) {
    this.key = createSecretKey(createHmac('sha256', secret).update(`NFS handles of ${federation}`).digest());
  }

  encode(file: Attributes, path: Path): Bytes {
    const names = namesOf(path);
    const hashBytes = hashBytesAt(names.length);
    const signatureAt = HASHES_AT + names.length * hashBytes;
    const handle = Buffer.allocUnsafe(signatureAt + SIGNATURE_BYTES);
    handle.writeUInt8(isDirectory(file) ? DIRECTORY : OTHER_FILE);
    handle.writeUInt8(Math.min(names.length, MAX_DEPTH), DEPTH_AT);
    handle.writeBigUInt64BE(BigInt(file.ino), INO_AT);
    handle.writeUInt32BE(file.generation, GENERATION_AT);
    if (hashBytes > 0) {
      names.forEach((name, level) => {
        const hash = Math.floor(cookieOf(name) / cookiesPerHash(hashBytes));
        handle.writeUIntBE(hash, HASHES_AT + level * hashBytes, hashBytes);
      });
    }
    this.sign(handle.subarray(0, signatureAt)).copy(handle, signatureAt);
    return toBytes(handle);
  }

  /** @throws BADHANDLE if it is not FedFS's; ESTALE if it is not this federation's. */
  decode(bytes: Bytes): HandleContents {
    const handle = toBuffer(bytes);
    const depth = handle[DEPTH_AT] ?? 0;
    const hashBytes = hashBytesAt(depth);
    const signatureAt = HASHES_AT + depth * hashBytes;
    if (handle.length !== signatureAt + SIGNATURE_BYTES) throw new NfsError('BADHANDLE');
    if (!timingSafeEqual(this.sign(handle.subarray(0, signatureAt)), handle.subarray(signatureAt))) {
      throw new FsError('ESTALE');
    }

    const rangeAt = (_: unknown, level: number): CookieRange => {
      const start = handle.readUIntBE(HASHES_AT + level * hashBytes, hashBytes) * cookiesPerHash(hashBytes);
      return { start, end: start + cookiesPerHash(hashBytes) };
    };
    return {
      isDirectory: isDirectoryHandle(bytes),
      ino: claimedIno(bytes),
      generation: handle.readUInt32BE(GENERATION_AT),
      trail: hashBytes > 0 ? Array.from({ length: depth }, rangeAt) : undefined,
    };
  }

  private sign(contents: Buffer): Buffer {
    return createHmac('sha256', this.key).update(contents).digest().subarray(0, SIGNATURE_BYTES);
  }
}
