import assert from 'node:assert';
import { FsError } from '../../base/errors';
import { asName, asPath, type Bytes, type Name, type Path, toBytes } from '../../base/path';
import { Malformed, type WireReader, type WireWriter } from './wire';

/** How one type crosses the wire. Nothing there names a field, so both sides need the same table. */
export interface Codec<T> {
  /** How many `payload`s a value may hold. */
  readonly payloads: number;
  /** @throws EOVERFLOW or EINVAL for a value that the type does not hold. */
  write(writer: WireWriter, value: T): void;
  /** Throws for bytes that are no such value. */
  read(reader: WireReader): T;
}

export type Infer<C> = C extends Codec<infer T> ? T : never;

export type FieldCodecs = Readonly<Record<string, Codec<unknown>>>;

type OptionalKeys<F> = { [K in keyof F]: F[K] extends { readonly isOptional: true } ? K : never }[keyof F];
type Flatten<T> = { [K in keyof T]: T[K] };

export type Struct<F> = Flatten<
  { readonly [K in Exclude<keyof F, OptionalKeys<F>>]: Infer<F[K]> } & { readonly [K in OptionalKeys<F>]?: Infer<F[K]> }
>;

function define<T>(write: Codec<T>['write'], read: Codec<T>['read'], payloads = 0): Codec<T> {
  return { payloads, write, read };
}

function unsigned(max: number): Codec<number> {
  return define(
    (writer, value) => {
      if (!Number.isInteger(value) || value < 0 || value > max) {
        throw new FsError('EOVERFLOW', `${value} is not a whole number from 0 to ${max}`);
      }
      writer.varint(value);
    },
    (reader) => reader.varint(max),
  );
}

export const u8 = unsigned(0xff);
export const u16 = unsigned(0xffff);
export const u32 = unsigned(0xffff_ffff);
export const u53 = unsigned(Number.MAX_SAFE_INTEGER);

/** Takes no bytes. It is read as `true`, since many callers use `undefined` for a peer that gave no answer. */
export const nothing = define<true>(
  () => undefined,
  () => true,
);

export const i64 = define<bigint>(
  (writer, value) => writer.int64(value),
  (reader) => reader.int64(),
);

export const f64 = define<number>(
  (writer, value) => writer.float64(value),
  (reader) => reader.float64(),
);

export const bool = define<boolean>(
  (writer, value) => writer.byte(value ? 1 : 0),
  (reader) => reader.varint(1) === 1,
);

/** As UTF-8. */
export const text = define<string>(
  (writer, value) => writer.latin1(toBytes(value)),
  (reader) => reader.string('utf8'),
);

function checkedBytes<T extends Bytes>(check: (value: Bytes) => T): Codec<T> {
  return define(
    (writer, value) => writer.latin1(value),
    (reader) => check(reader.string('latin1') as Bytes),
  );
}

export const bytes: Codec<Bytes> = checkedBytes((value) => value);
export const name: Codec<Name> = checkedBytes(asName);
export const path: Codec<Path> = checkedBytes(asPath);

/** Copied into the header. */
export const blob = define<Uint8Array>(
  (writer, value) => writer.blob(value),
  (reader) => reader.blob(),
);

/** Travels beside the header, uncopied. A message has at most one. */
export const payload = define<Uint8Array>(
  (writer, value) => {
    writer.data = value;
  },
  (reader) => reader.takeData(),
  1,
);

/** Each item must take a byte or more, as all but an empty struct do, so that a length cannot ask for much memory. */
export function list<T>(item: Codec<T>): Codec<readonly T[]> {
  assert(item.payloads === 0, 'a list holds no payload');
  return define<readonly T[]>(
    (writer, values) => {
      writer.varint(values.length);
      for (const value of values) item.write(writer, value);
    },
    (reader) => {
      // Growing it would leave room for 17 items in a list of one.
      const values = new Array<T>(reader.count());
      for (let index = 0; index < values.length; index++) values[index] = item.read(reader);
      return values;
    },
  );
}

/** In a struct, its key may be left out. */
export function optional<T>(present: Codec<T>): Codec<T | undefined> & { readonly isOptional: true } {
  const codec = define<T | undefined>(
    (writer, value) => {
      bool.write(writer, value !== undefined);
      if (value !== undefined) present.write(writer, value);
    },
    (reader) => (bool.read(reader) ? present.read(reader) : undefined),
    present.payloads,
  );
  return { ...codec, isOptional: true };
}

/** Fields that a value has beyond these are not sent. */
export function struct<F extends FieldCodecs>(fields: F): Codec<Struct<F>> {
  const entries = Object.entries(fields).map(([key, codec]) => ({ key, codec }));
  return define<Struct<F>>(
    (writer, value) => {
      for (const { key, codec } of entries) codec.write(writer, (value as Record<string, unknown>)[key]);
    },
    (reader) => {
      const value: Record<string, unknown> = {};
      for (const { key, codec } of entries) {
        const field = codec.read(reader);
        if (field !== undefined) value[key] = field;
      }
      return value as Struct<F>;
    },
    entries.reduce((sum, { codec }) => sum + codec.payloads, 0),
  );
}

/** Sent as its place in `choices`: add new ones at the end. */
export function oneOf<const T extends string>(choices: readonly T[]): Codec<T> {
  return define(
    (writer, value) => {
      const index = choices.indexOf(value);
      if (index < 0) throw new FsError('EINVAL', `"${value}" is not one of ${choices.join(', ')}`);
      writer.varint(index);
    },
    (reader) => {
      const choice = choices[reader.varint()];
      if (choice === undefined) throw new Malformed('a choice is out of range');
      return choice;
    },
  );
}

/** A `T` that crosses as a `Wire`. `fromWire` may throw to reject one. */
export function mapped<Wire, T>(
  wire: Codec<Wire>,
  toWire: (value: T) => NoInfer<Wire>,
  fromWire: (value: Wire) => T,
): Codec<T> {
  return define(
    (writer, value) => wire.write(writer, toWire(value)),
    (reader) => fromWire(wire.read(reader)),
    wire.payloads,
  );
}
