// Most calls need no wait: the answer is in a cache, or one system call away. So that they make no promise, a function
// on their way gives an `Awaitable`. This file has the ways to go on from one: `andThen`, `orElse` and `lastly` for a
// short function, and a generator of `Steps` for a long one.

/**
 * A result, or a promise of it if the call has to wait. A failure is a rejected promise and is never thrown, so a
 * caller meets it in one place. The call may be over when it returns: note beforehand whatever its end is to undo.
 */
export type Awaitable<T> = T | Promise<T>;

/** Calls `work`, which may throw. */
export function trying<T>(work: () => Awaitable<T>): Awaitable<T> {
  try {
    return work();
  } catch (error) {
    return failure(error);
  }
}

/** As `Promise.then`. */
export function andThen<T, Next>(result: Awaitable<T>, next: (value: T) => Awaitable<Next>): Awaitable<Next> {
  if (result instanceof Promise) return result.then(next);
  try {
    return next(result);
  } catch (error) {
    return failure(error);
  }
}

/** As `Promise.catch`. */
export function orElse<T, Other>(result: Awaitable<T>, handle: (error: unknown) => Awaitable<Other>) {
  return (result instanceof Promise ? result.catch(handle) : result) as Awaitable<T | Other>;
}

/** As `Promise.finally`. */
export function lastly<T>(result: Awaitable<T>, cleanUp: () => unknown): Awaitable<T> {
  if (result instanceof Promise) {
    // `finally` would make three more promises.
    const passOn = (error: unknown) => andThen(trying(cleanUp), () => failure(error));
    return result.then((value) => lastly(value, cleanUp), passOn);
  }
  const cleaning = trying(cleanUp);
  return cleaning instanceof Promise ? cleaning.then(() => result) : result;
}

/**
 * The body of an async function as a generator, with `yield* wait(x)` for `await x`. It does nothing until it is run.
 * Declare the generator once, never for each call: V8 gives every generator function a prototype of its own, and making
 * one costs as much as ten calls.
 */
export type Steps<T> = Generator<Promise<unknown>, Awaitable<T>, unknown>;

export function wait<T>(result: Awaitable<T>): Iterable<Promise<unknown>, T, unknown> {
  return result instanceof Promise ? waitFor(result) : new Finished(result);
}

/** Runs `steps` within this turn, for as long as none has to wait. */
export function runSteps<T>(steps: Steps<T>): Awaitable<T> {
  try {
    const step = steps.next();
    return step.done ? step.value : resume(steps, step.value);
  } catch (error) {
    return failure(error);
  }
}

/** The function that runs a generator's steps. */
export function stepwise<Args extends unknown[], T>(begin: (...args: Args) => Steps<T>) {
  return (...args: Args): Awaitable<T> => runSteps(begin(...args));
}

async function resume<T>(steps: Steps<T>, first: Promise<unknown>): Promise<T> {
  for (let awaited = first; ;) {
    let value: unknown;
    let hasFailed = false;
    try {
      value = await awaited;
    } catch (error) {
      [value, hasFailed] = [error, true];
    }
    const step = hasFailed ? steps.throw(value) : steps.next(value);
    if (step.done) return step.value;
    awaited = step.value;
  }
}

function* waitFor<T>(promise: Promise<T>): Generator<Promise<T>, T, unknown> {
  return (yield promise) as T;
}

/** An iterator that has only its result to give, which costs far less than a generator that never yields. */
class Finished<T> {
  constructor(readonly value: T) {}

  get done(): true {
    return true;
  }

  next(): this {
    return this;
  }

  [Symbol.iterator](): this {
    return this;
  }
}

function failure(error: unknown): Promise<never> {
  // eslint-disable-next-line @typescript-eslint/prefer-promise-reject-errors -- It passes on whatever was thrown.
  return Promise.reject(error);
}
