import assert from 'node:assert';
import { type Codec, type FieldCodecs, struct, type Struct } from './codec';

interface Row {
  /** Goes on the wire: never reuse one. */
  readonly id: number;
  /** After a cut connection a `safe` request runs again, and a `once` request gets its first reply. */
  readonly retry: 'safe' | 'once';
}

/** A row of the message table. */
export interface Message<Request, Reply> extends Row {
  readonly request: Codec<Request>;
  readonly reply: Codec<Reply>;
  /** Upkeep, such as a heartbeat: not counted in `requestsSent`, and never queued behind other calls. */
  readonly background: boolean;
}

export type RequestOf<M> = M extends { readonly request: Codec<infer Request> } ? Request : never;
export type ReplyOf<M> = M extends { readonly reply: Codec<infer Reply> } ? Reply : never;

const usedIds = new Set<number>();

export function message<Request extends FieldCodecs, Reply extends FieldCodecs>(
  row: Row & { readonly request: Request; readonly reply: Reply; readonly background?: true },
): Message<Struct<Request>, Struct<Reply>> {
  const { id, retry, background = false } = row;
  const [request, reply] = [struct(row.request), struct(row.reply)];
  assert(Number.isInteger(id) && id > 0, `message id ${id} is a positive integer`);
  assert(!usedIds.has(id), `message id ${id} is used once`);
  assert(request.payloads <= 1 && reply.payloads <= 1, `message ${id} has at most one payload each way`);
  usedIds.add(id);
  return { id, retry, request, reply, background };
}
