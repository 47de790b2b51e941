import { printable, unicodeEscape } from "../base/message-text";

const BAR_WIDTH = 24;

/** A progress bar with its percentage, for a share from 0 to 1. */
export function bar(share: number): string {
  return `[${"#".repeat(Math.round(share * BAR_WIDTH)).padEnd(BAR_WIDTH, "-")}] ${Math.floor(share * 100)}%`;
}

/** The command's two streams. Users' text cannot steer either. */
export class Terminal {
  private readonly write = process.stdout.write.bind(process.stdout);
  private isShowingProgress = false;

  /** From here on, what the application prints goes to standard error, so that a report can be piped. */
  constructor() {
    process.stdout.write = process.stderr.write.bind(process.stderr);
    process.stdout.on("error", (error: NodeJS.ErrnoException) => {
      // A reader such as `head` may leave early.
      if (error.code === "EPIPE") return;
      this.complain(`Cannot write the output: ${error.message}`);
      process.exit(2);
    });
  }

  get showsProgress(): boolean {
    return process.stderr.isTTY && process.env.TERM !== "dumb";
  }

  line(text = ""): void {
    this.document(printable(text));
  }

  /** Text of many lines, whose maker has escaped what is in them. */
  document(text: string): void {
    this.progress(undefined);
    this.write(`${text}\n`);
  }

  json(value: unknown): void {
    const text = JSON.stringify(value, (_key, item: unknown) => (typeof item === "bigint" ? String(item) : item), 2);
    // ASCII alone cannot steer a terminal, and outlives a Windows shell that recodes what it redirects.
    this.document(text.replace(/[^\n -~]/g, unicodeEscape));
  }

  complain(text: string): void {
    this.progress(undefined);
    process.stderr.write(`model-state-graph: ${printable(text)}\n`);
  }

  /** Replaces the last such line, or clears it. */
  progress(text: string | undefined): void {
    if (!this.showsProgress || (text === undefined && !this.isShowingProgress)) return;
    this.isShowingProgress = text !== undefined;
    process.stderr.write(`\r\x1b[K${printable(text ?? "").slice(0, (process.stderr.columns || 80) - 1)}`);
  }

  /** The application may have left timers or sockets open, so the process is ended once all is written. */
  exit(code: number): void {
    this.write("", () => process.stderr.write("", () => process.exit(code)));
  }
}
