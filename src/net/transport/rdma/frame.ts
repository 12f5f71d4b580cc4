import { allocate } from '../base-connection';

/** One packet on any usual link, so that a peer that dies cannot leave a shared receive buffer half filled. */
export const FRAME_BYTES = 1024;
const FIELD_BYTES = 32;
export const MAX_INLINE_BYTES = FRAME_BYTES - FIELD_BYTES;

/** How many frames may be sent before the peer returns credits for them. A `credit` frame needs none. */
export const WINDOW_FRAMES = 32;

const KINDS = ['piece', 'credit', 'goodbye'] as const;

/**
 * What one SEND carries. A message travels as one or more pieces, each with the next bytes of its header or its data:
 * first those that are `inline`, then those that it offers for the receiver to READ.
 */
export interface RdmaFrame {
  readonly kind: (typeof KINDS)[number];
  /** Of the whole message. */
  readonly headerBytes: number;
  readonly dataBytes: number;
  readonly inline: Uint8Array;
  readonly offerBytes: number;
  readonly offerAddress: number;
  readonly offerKey: number;
}

export interface ReceivedRdmaFrame extends RdmaFrame {
  /** How many more frames the peer is done with, their offers included. */
  readonly credits: number;
  readonly inline: Buffer;
}

export function pieceFrame(headerBytes: number, dataBytes: number, inline: Uint8Array): RdmaFrame {
  return { kind: 'piece', headerBytes, dataBytes, inline, offerBytes: 0, offerAddress: 0, offerKey: 0 };
}

export const CREDIT: RdmaFrame = { ...pieceFrame(0, 0, allocate(0)), kind: 'credit' };
export const GOODBYE: RdmaFrame = { ...CREDIT, kind: 'goodbye' };

/** @returns the frame's length. */
export function writeFrame(memory: Buffer, offset: number, frame: RdmaFrame, credits: number): number {
  memory.writeUInt32LE(KINDS.indexOf(frame.kind), offset);
  memory.writeUInt32LE(credits, offset + 4);
  memory.writeUInt32LE(frame.headerBytes, offset + 8);
  memory.writeUInt32LE(frame.dataBytes, offset + 12);
  memory.writeUInt32LE(frame.offerBytes, offset + 16);
  memory.writeUInt32LE(frame.offerKey, offset + 20);
  memory.writeDoubleLE(frame.offerAddress, offset + 24);
  memory.set(frame.inline, offset + FIELD_BYTES);
  return FIELD_BYTES + frame.inline.length;
}

/** Copies a frame out of `memory`. @returns undefined if it is none. */
export function readFrame(memory: Buffer, offset: number, bytes: number): ReceivedRdmaFrame | undefined {
  const kind = KINDS[memory.readUInt32LE(offset)];
  if (!kind || bytes < FIELD_BYTES) return undefined;
  const inline = allocate(bytes - FIELD_BYTES);
  memory.copy(inline, 0, offset + FIELD_BYTES, offset + bytes);
  return {
    kind,
    credits: memory.readUInt32LE(offset + 4),
    headerBytes: memory.readUInt32LE(offset + 8),
    dataBytes: memory.readUInt32LE(offset + 12),
    offerBytes: memory.readUInt32LE(offset + 16),
    offerKey: memory.readUInt32LE(offset + 20),
    offerAddress: memory.readDoubleLE(offset + 24),
    inline,
  };
}
