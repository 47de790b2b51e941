import { AsyncResource } from "node:async_hooks";

/** Runs a task when asked, one run at a time. Whatever is asked during a run gets one more after it. */
export class Repeater {
  private running: Promise<void> | undefined;
  private isAsked = false;

  /** The task runs in the async context of this call, not in the transaction or request of whoever asks. */
  constructor(
    private readonly task: () => Promise<unknown>,
    private readonly onError: (error: unknown) => void,
  ) {}

  readonly ask: () => void = AsyncResource.bind(() => {
    this.isAsked = true;
    this.running ??= this.repeat();
  });

  /** Ends when no run is under way. */
  async settled(): Promise<void> {
    await this.running;
  }

  private async repeat(): Promise<void> {
    // What is asked in one go gets one run.
    await Promise.resolve();
    while (this.isAsked) {
      this.isAsked = false;
      await this.task().catch(this.onError);
    }
    this.running = undefined;
  }
}
