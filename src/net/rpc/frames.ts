import { FsError, isErrorCode } from '../../base/errors';
import { MAX_DATA_BYTES, MAX_HEADER_BYTES } from '../transport/transport';
import { type Codec, mapped, nothing, struct, text } from './codec';
import { Malformed, WireReader, WireWriter } from './wire';

/**
 * After the handshake every header starts with a kind (1 byte), a slot (2) and a serial number (6). A call holds one of
 * its caller's slots until it settles, and has a higher serial than every call before it.
 */
export const FrameKind = {
  /** Then the message's id and the request. */
  request: 1,
  reply: 2,
  failure: 3,
  progress: 4,
  /** Every call up to this serial has settled, so their replies need not be kept. */
  settled: 5,
  ping: 6,
  /** Repeats the serial of a ping. */
  pong: 7,
  /** The connection closes for want of use; the session goes on. */
  idle: 8,
  /** The session ends. */
  goodbye: 9,
} as const;
export type FrameKind = (typeof FrameKind)[keyof typeof FrameKind];

const PREFIX_BYTES = 9;
const MAX_DETAIL_LENGTH = 4096;

export interface Frame {
  readonly header: Buffer;
  readonly data: Uint8Array | undefined;
}

export interface ReceivedFrame {
  readonly kind: number;
  readonly slot: number;
  readonly serial: number;
  readonly bytes: number;
  readonly body: WireReader;
}

export const failure: Codec<FsError> = mapped(
  struct({ code: text, detail: text }),
  ({ code, detail }: FsError) => ({ code, detail: detail.slice(0, MAX_DETAIL_LENGTH) }),
  ({ code, detail }) => new FsError(isErrorCode(code) ? code : 'EIO', detail),
);

const writer = new WireWriter();

/** A frame that still needs its `stamp`. @throws EMSGSIZE, or what the codec throws. */
export function encodeFrame<T>(kind: FrameKind, codec: Codec<T>, value: T, messageId?: number): Frame {
  writer.begin(PREFIX_BYTES);
  if (messageId !== undefined) writer.varint(messageId);
  codec.write(writer, value);
  const frame = { header: writer.finish(), data: writer.data };
  if (frame.header.length > MAX_HEADER_BYTES || (frame.data?.length ?? 0) > MAX_DATA_BYTES) {
    throw new FsError('EMSGSIZE', `a message holds ${MAX_HEADER_BYTES} bytes of fields and ${MAX_DATA_BYTES} of data`);
  }
  frame.header[0] = kind;
  return frame;
}

export function stamp(frame: Frame, slot: number, serial: number): Frame {
  frame.header.writeUInt16LE(slot, 1);
  frame.header.writeUIntLE(serial, 3, 6);
  return frame;
}

/** A frame without a body. */
export function signal(kind: FrameKind, serial = 0, slot = 0): Frame {
  return stamp(encodeFrame(kind, nothing, true), slot, serial);
}

export function parseFrame(header: Buffer, data: Buffer): ReceivedFrame {
  if (header.length < PREFIX_BYTES) throw new Malformed('a frame is too short');
  return {
    kind: header.readUInt8(0),
    slot: header.readUInt16LE(1),
    serial: header.readUIntLE(3, 6),
    bytes: header.length + data.length,
    body: new WireReader(header, data, PREFIX_BYTES),
  };
}

/** Reads all that is left of `body`. */
export function decode<T>(codec: Codec<T>, body: WireReader): T {
  const value = codec.read(body);
  body.finish();
  return value;
}
