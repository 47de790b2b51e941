/** Waits for a promise to settle either way, but no longer than `ms`. */
export function within(ms: number, promise: Promise<unknown>): Promise<void> {
  return new Promise((resume) => {
    const timer = setTimeout(resume, ms);
    const end = (): void => (clearTimeout(timer), resume());
    promise.then(end, end);
  });
}
