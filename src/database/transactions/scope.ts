import { AsyncLocalStorage } from "node:async_hooks";

const storage = new AsyncLocalStorage<Scope | undefined>();

/** Scopes that async context leads to. While there is none, it is switched off: before Node 24 it slows every promise. */
let followed = 0;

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
  ignoresContext = false;
  /** Told when someone starts to wait. */
  onWait: (() => void) | undefined;
  /** The scope of one write of ours. */
  isWrite = false;
  /** The loan that it is in. */
  loan: object | undefined;
  /** The scope that has the turn here, if a rule or hook has begun a transaction by hand. Reads go into it. */
  heldByHand: Scope | undefined;
  /** Of such a scope: all other calls go into it too. */
  admitsGuests = false;
  /** The scope that has the turn here, if its holder may be waiting for a read that waits here. Reads go into it. */
  admittingReads: Scope | undefined;
  /** It has lost the connection while its holder still runs. */
  isCutOff = false;

  parent: Scope | undefined;
  /** The scope that the holder was in, on whichever connection. */
  outer: Scope | undefined;
  /** The scope that has the turn here. */
  private inner: Scope | undefined;
  /** Async context passes it by. */
  private isBypassed = false;
  /** A scope that is cut off goes on refusing calls until this settles. */
  private lingers: Promise<unknown> | undefined;
  private onClose: (() => void)[] | undefined;
  private open: boolean;
  /** It is held for one SELECT. */
  private onlyReads = false;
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
    while (scope && !(scope.isReachable && test(scope))) scope = scope.outer;
    return scope;
  }

  /** The innermost scope that the caller has ever been in and that passes the test, as far as that is still known. */
  static findPast(test: (scope: Scope) => boolean): Scope | undefined {
    let scope = storage.getStore();
    while (scope && !test(scope)) scope = scope.outer;
    return scope;
  }

  /** Runs `work` in no scope. */
  static outside<Result>(work: () => Result): Result {
    return followed > 0 ? storage.run(undefined, work) : work();
  }

  /** Async context leads to it. */
  get isReachable(): boolean {
    return this.open && !this.isBypassed;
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

  /** Of a root: where the caller takes its turn. `home` places a caller whose async context was lost. */
  callersScope(home: Scope | undefined, onlyReads = false): Scope {
    let scope = storage.getStore();
    while (scope && !(scope.isReachable && scope.root === this && !scope.ignoresContext)) scope = scope.outer;
    if (home?.open && !scope?.isCutOff && !scope?.isInside(home)) scope = home;
    return (scope ?? this).entrance(onlyReads);
  }

  private entrance(onlyReads: boolean): Scope {
    const { heldByHand, admittingReads } = this;
    if (onlyReads && admittingReads) return admittingReads.entrance(true);
    return heldByHand && (onlyReads || heldByHand.admitsGuests) ? heldByHand.entrance(onlyReads) : this;
  }

  isInside(other: Scope): boolean {
    return this.parent !== undefined && (this.parent === other || this.parent.isInside(other));
  }

  /** The scope of the write that this one is a part of, or else this one. A write that a hook makes is one of its own. */
  outermostWrite(): Scope {
    let found: Scope | undefined;
    for (let scope = this.parent; scope && !(scope.loan && scope.activity === scope.loan); scope = scope.parent)
      if (scope.isWrite) found = scope;
    return found ?? this;
  }

  /** It is held, and callers reach it through their query runner instead of async context. */
  get isWithoutContext(): boolean {
    return this.open && this.root !== this && !this.isFollowed && !this.loan;
  }

  /**
   * Of a root: waits for the caller's turn, and runs `work` in a scope of its own. If every call inside will come
   * through one runner, give its link as `only`, and no async context is needed.
   */
  async hold<Result>(
    home: Scope | undefined,
    work: (scope: Scope) => Promise<Result>,
    only?: { home: Scope | undefined },
    onlyReads = false,
  ): Promise<Result> {
    const scope = new Scope(this);
    scope.onlyReads = onlyReads;
    const entering = scope.enter(home);
    if (entering) await entering;
    const earlier = only?.home;
    try {
      if (!only) return await scope.run(work);
      only.home = scope;
      return await work(scope);
    } finally {
      if (scope.busy && !scope.isCutOff) await scope.wait();
      if (only) only.home = earlier;
      if (scope.lingers) void scope.lingers.then(() => scope.close());
      else scope.close();
    }
  }

  /** Takes the turn for one call that makes no others. The caller has seen that the scope is free. */
  occupy(): void {
    this.busy = true;
  }

  /** Hands the turn to whoever has waited longest. */
  vacate(): void {
    this.inner = undefined;
    const next = this.waiters?.shift();
    if (next) next.resume(true);
    else this.busy = false;
  }

  /** Takes the caller's turn for this new scope. Gives a promise only if it has to wait. */
  enter(home: Scope | undefined): Promise<void> | undefined {
    const parent = this.root.callersScope(home, this.onlyReads);
    if (parent.failure) throw parent.failure;
    if (!parent.busy) return this.begin(parent);
    return parent.wait().then((granted) => {
      if (!granted) return this.enter(home);
      if (!parent.isCutOff) return this.begin(parent);
      parent.vacate();
      throw parent.failure!;
    });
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
    if (this.busy && !this.isCutOff) await this.wait();
    this.close();
  }

  /** Waits until the calls that are inside now have had their turns. */
  async idle(): Promise<void> {
    if (this.busy && (await this.wait().catch(() => false))) this.vacate();
  }

  closed(): Promise<void> | undefined {
    return this.open ? new Promise((resolve) => (this.onClose ??= []).push(resolve)) : undefined;
  }

  /** From now on the code that runs in this scope calls as if from outside `write`. */
  bypass(write: Scope): void {
    this.isBypassed = true;
    this.outer = write.outer;
  }

  /** Refuses every call in this scope and those inside it, and waits for the statement that is under way. */
  async cutOff(failure: Error, until?: Promise<unknown>): Promise<void> {
    [this.isCutOff, this.isBypassed, this.failure] = [true, false, failure];
    this.lingers = until?.catch(() => undefined);
    this.turnAway(failure);
    if (this.inner) await this.inner.cutOff(failure);
    else if (this.busy) await this.wait();
  }

  /** Gives up the turn before the holder is done. `cleanUp` has it first. */
  async handBack(cleanUp: () => Promise<void>): Promise<void> {
    const scope = new Scope(this.root);
    scope.begin(this.parent!);
    this.parent = undefined;
    await scope.run(cleanUp).finally(() => scope.leave());
  }

  /** Refuses every call inside from now on, and runs `cleanUp` once the one under way has ended. */
  async fail(failure: Error, cleanUp: () => Promise<void>): Promise<void> {
    if (this.isCutOff) return;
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
    parent.inner = this;
    this.parent = parent;
    this.loan = parent.loan;
    this.open = true;
  }

  private wait(): Promise<boolean> {
    return new Promise((resume, fail) => {
      (this.waiters ??= []).push({ resume, fail });
      this.onWait?.();
    });
  }

  private close(): void {
    if (!this.open) return;
    this.open = false;
    if (this.onClose) for (const resolve of this.onClose) resolve();
    this.activity = undefined;
    this.redirectWaiters();
    this.parent?.vacate();
    this.parent = undefined;
    if (this.isFollowed && --followed === 0) storage.disable();
  }
}

const anyScope = (): boolean => true;
