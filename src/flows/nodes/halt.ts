import { setMaxListeners } from "node:events";

/** All runs that follow one signal share one listener, because Node warns of a leak at the eleventh. */
const followed = new WeakMap<AbortSignal, Halt>();

/** A signal takes as long to make as a short run. Each serves only so many, so that listeners left on it do not pile up. */
const RUNS_FOR_A_SIGNAL = 64;
let idle: { signal: AbortSignal; uses: number } | undefined;

/** Stops a run, a step or a subgraph, and all below it. It makes an `AbortSignal` only if somebody wants one. */
export class Halt {
  halted = false;
  reason: unknown;
  private controller: AbortController | undefined;
  private idleSignal: AbortSignal | undefined;
  private listeners: Set<(reason: unknown) => void> | undefined;
  private cleanUps: (() => void)[] | undefined;

  /** It halts when any of `sources` does. */
  constructor(...sources: (Halt | AbortSignal | undefined)[]) {
    for (const source of sources) this.follow(source);
  }

  /** For a run that nothing can stop. Such runs share a signal, which never fires. */
  static never(): Halt {
    if (!idle || ++idle.uses === RUNS_FOR_A_SIGNAL) idle = { signal: new Halt().signal, uses: 0 };
    const halt = new Halt();
    halt.idleSignal = idle.signal;
    return halt;
  }

  get signal(): AbortSignal {
    if (this.idleSignal) return this.idleSignal;
    if (!this.controller) {
      this.controller = new AbortController();
      // Every task of a step may listen.
      setMaxListeners(0, this.controller.signal);
      if (this.halted) this.controller.abort(this.reason);
    }
    return this.controller.signal;
  }

  halt(reason: unknown): void {
    if (this.halted) return;
    this.halted = true;
    this.reason = reason;
    for (const listener of this.listeners ?? []) listener(reason);
    this.controller?.abort(reason);
  }

  throwIfHalted(): void {
    if (this.halted) throw this.reason;
  }

  follow(source: Halt | AbortSignal | undefined): void {
    if (!source) return;
    if (source instanceof Halt) return void (this.cleanUps ??= []).push(source.listen((reason) => this.halt(reason)));
    if (source.aborted) return this.halt(source.reason);
    const shared = followed.get(source) ?? Halt.relay(source);
    this.follow(shared);
    this.cleanUps!.push(() => shared.listeners?.size === 0 && shared.dispose());
  }

  /** Halts as `timer` does, unless it is disposed of first. */
  haltAfter(milliseconds: number, message: string): void {
    const timer = this.timer(milliseconds, message);
    (this.cleanUps ??= []).push(() => clearTimeout(timer));
  }

  /** Halts with a `TimeoutError` when it fires. */
  timer(milliseconds: number, message: string): NodeJS.Timeout {
    return setTimeout(
      () => this.halt(new DOMException(`${message} of ${milliseconds} ms`, "TimeoutError")),
      milliseconds,
    );
  }

  /** Settles as the promise does, unless a halt comes first. */
  race<Value>(promise: PromiseLike<Value>): Promise<Value> {
    return new Promise((resolve, reject) => {
      const stop = this.listen(reject);
      promise.then(
        (value) => (stop(), resolve(value)),
        (error) => (stop(), reject(error)),
      );
    });
  }

  async sleep(milliseconds: number): Promise<void> {
    let timer: NodeJS.Timeout | undefined;
    await this.race(new Promise((resolve) => (timer = setTimeout(resolve, milliseconds)))).finally(() =>
      clearTimeout(timer),
    );
  }

  /** Stops following others, so that a long-lived signal does not keep this alive. */
  dispose(): void {
    if (this.cleanUps) for (const cleanUp of this.cleanUps) cleanUp();
    this.cleanUps = undefined;
  }

  private static relay(signal: AbortSignal): Halt {
    const relay = new Halt();
    const listener = (): void => relay.halt(signal.reason);
    signal.addEventListener("abort", listener);
    followed.set(signal, relay);
    relay.cleanUps = [() => signal.removeEventListener("abort", listener), () => followed.delete(signal)];
    return relay;
  }

  private listen(listener: (reason: unknown) => void): () => void {
    if (this.halted) listener(this.reason);
    const listeners = (this.listeners ??= new Set()).add(listener);
    return () => listeners.delete(listener);
  }
}

export function abortError(message: string): Error {
  return new DOMException(message, "AbortError");
}

export function isAbortError(error: unknown): boolean {
  return (error as Error | null | undefined)?.name === "AbortError";
}
