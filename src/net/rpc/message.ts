import assert from 'node:assert';
import { type Codec, type FieldCodecs, nothing, struct, type Struct } from './codec';

/** A row of the message table. */
export interface Message<Request, Reply> {
  /** Goes on the wire: never reuse one. */
  readonly id: number;
  /** After a cut connection a `safe` request runs again, and a `once` request gets its first reply. */
  readonly retry: 'safe' | 'once';
  readonly request: Codec<Request>;
  readonly reply: Codec<Reply>;
  /** Upkeep, such as a heartbeat: not counted in `requestsSent`, and never queued behind other calls. */
  readonly background: boolean;
}

type NoFields = Record<string, never>;
/** Without a `reply` the handler returns nothing, and a call resolves to `true`. */
type Defined<Request, Reply> = Message<Struct<Request>, Reply extends FieldCodecs ? Struct<Reply> : true>;

export type RequestOf<M> = M extends { readonly request: Codec<infer Request> } ? Request : never;
export type ReplyOf<M> = M extends { readonly reply: Codec<infer Reply> } ? Reply : never;

const usedIds = new Set<number>();

function definer(retry: 'safe' | 'once', background = false) {
  return <Request extends FieldCodecs = NoFields, Reply extends FieldCodecs | undefined = undefined>(
    id: number,
    row: { readonly request?: Request; readonly reply?: Reply },
  ) => {
    const request = struct(row.request ?? {});
    const reply = row.reply ? struct(row.reply) : nothing;
    assert(Number.isInteger(id) && id > 0, `message id ${id} is a positive integer`);
    assert(!usedIds.has(id), `message id ${id} is used once`);
    assert(request.payloads <= 1 && reply.payloads <= 1, `message ${id} has at most one payload each way`);
    usedIds.add(id);
    return { id, retry, request, reply, background } as Defined<Request, Reply>;
  };
}

/** Defines a row by its kind and id: `message.safe(1, { request, reply })`. */
export const message = { safe: definer('safe'), once: definer('once'), background: definer('safe', true) };
