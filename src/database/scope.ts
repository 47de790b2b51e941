import { AsyncLocalStorage } from "node:async_hooks";

const storage = new AsyncLocalStorage<Scope>();

/** Scopes that async context leads to. While there is none, it is switched off: before Node 24 it slows every promise. */
let followed = 0;

/** Whoever finds a scope without async context: the calls on one runner. */
export interface Resident {
  home?: Scope | undefined;
}

interface Waiter {
  resume(granted: boolean): void;
  fail(error: unknown): void;
}

/**
 * A re-entrant lock on a connection, as a tree. The root is the lock itself, and whoever holds a scope gets a new one
 * inside it. Calls made inside a scope, however deep in async code, take turns there, so parallel calls within one
 * transaction exclude each other too.
 */
export class Scope {
  readonly root: Scope;
  /** What the holder is doing, for the calls inside to find. */
  activity: object | undefined;
  /** Once set, calls inside this scope are refused with it. */
  failure: Error | undefined;
  /** Async context alone does not prove that a caller is inside. */
  isDoubted = false;
  /** Told when someone starts to wait. */
  onWait: (() => void) | undefined;

  private parent: Scope | undefined;
  /** The scope that the holder was in, on whichever connection. */
  readonly outer: Scope | undefined;
  private open: boolean;
  private busy = false;
  private isFollowed = false;
  private waiters: Waiter[] | undefined;

  constructor(root?: Scope) {
    this.root = root ?? this;
    this.open = !root;
    this.outer = root && Scope.find(anyScope);
  }

  /** The innermost scope around the caller that is still held and passes the test. */
  static find(test: (scope: Scope) => boolean): Scope | undefined {
    let scope = storage.getStore();
    while (scope && !(scope.open && test(scope))) scope = scope.outer;
    return scope;
  }

  get isOpen(): boolean {
    return this.open;
  }

  get isBusy(): boolean {
    return this.busy;
  }

  get hasWaiters(): boolean {
    return Boolean(this.waiters?.length);
  }

  /** Of a root: where the caller takes its turn. `home` vouches for a caller whose async context was lost. */
  callersScope(home: Scope | undefined): Scope {
    let scope = storage.getStore();
    while (scope && !(scope.open && scope.root === this && !scope.isDoubted)) scope = scope.outer;
    if (!home?.open) return scope ?? this;
    for (let inner = scope; inner; inner = inner.parent) if (inner === home) return scope!;
    return home;
  }

  /** Held, and found through a runner alone. */
  get isQuiet(): boolean {
    return this.open && this.root !== this && !this.isFollowed;
  }

  /**
   * Of a root: waits for the caller's turn, and runs `work` in a scope of its own. If every call inside will come
   * through one runner, give it as `resident`, and no async context is needed.
   */
  async hold<Result>(
    home: Scope | undefined,
    work: (scope: Scope) => Promise<Result>,
    resident?: Resident,
  ): Promise<Result> {
    const scope = new Scope(this);
    const entering = scope.enter(home);
    if (entering) await entering;
    const earlier = resident?.home;
    try {
      if (!resident) return await scope.run(work);
      resident.home = scope;
      return await work(scope);
    } finally {
      if (scope.busy) await scope.wait();
      if (resident) resident.home = earlier;
      scope.close();
    }
  }

  /** Takes the turn for one call that makes no others. The caller has seen that the scope is free. */
  occupy(): void {
    this.busy = true;
  }

  /** Hands the turn to whoever has waited longest. */
  vacate(): void {
    const next = this.waiters?.shift();
    if (next) next.resume(true);
    else this.busy = false;
  }

  /** Takes the caller's turn for this new scope. Gives a promise only if it has to wait. */
  enter(home: Scope | undefined): Promise<void> | undefined {
    const parent = this.root.callersScope(home);
    if (parent.failure) throw parent.failure;
    if (!parent.busy) return this.begin(parent);
    return parent.wait().then((granted) => (granted ? this.begin(parent) : this.enter(home)));
  }

  /** The same, for a caller that is never inside another's scope. */
  enterAtRoot(): Promise<void> | undefined {
    const { root } = this;
    return root.busy
      ? root.wait().then((granted) => (granted ? this.begin(root) : this.enterAtRoot()))
      : this.begin(root);
  }

  /** Makes those who wait here look for their scope again. */
  redirectWaiters(): void {
    if (this.waiters) for (const waiter of this.waiters.splice(0)) waiter.resume(false);
  }

  /** Makes this the scope of the caller's own continuation, for a hold that has no callback. */
  follow(): void {
    this.isFollowed = true;
    followed++;
    storage.enterWith(this);
  }

  /**
   * Leaves async context on for good. `follow` is exact only in code that was reached with it on; elsewhere other
   * callers' continuations would be taken for the holder's.
   */
  static keepContextOn(): void {
    followed = Infinity;
    storage.run(new Scope(), () => undefined);
  }

  /** Ends a hold once the calls inside it have had their turns. */
  async leave(): Promise<void> {
    if (this.busy) await this.wait();
    this.close();
  }

  /** Refuses every call inside from now on, and runs `cleanUp` once the one under way has ended. */
  async fail(failure: Error, cleanUp: () => Promise<void>): Promise<void> {
    this.failure = failure;
    this.turnAway(failure);
    if (this.busy) await this.wait();
    const scope = new Scope(this.root);
    scope.begin(this);
    await scope.run(cleanUp).finally(() => scope.leave());
  }

  turnAway(error: Error): void {
    for (const waiter of this.waiters?.splice(0) ?? []) waiter.fail(error);
  }

  private run<Result>(work: (scope: Scope) => Promise<Result>): Promise<Result> {
    this.isFollowed = true;
    followed++;
    return storage.run(this, work, this);
  }

  private begin(parent: Scope): undefined {
    parent.busy = true;
    this.parent = parent;
    this.open = true;
  }

  private wait(): Promise<boolean> {
    return new Promise((resume, fail) => {
      (this.waiters ??= []).push({ resume, fail });
      this.onWait?.();
    });
  }

  private close(): void {
    this.open = false;
    this.activity = undefined;
    this.redirectWaiters();
    this.parent?.vacate();
    this.parent = undefined;
    if (this.isFollowed && --followed === 0) storage.disable();
  }
}

const anyScope = (): boolean => true;
