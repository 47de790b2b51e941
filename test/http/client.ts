import { once } from "node:events";
import { createServer } from "node:http";
import { onTestFinished } from "vitest";

/** The address of a listening server, which is closed after the test. */
export function addressOf(server) {
  onTestFinished(async () => {
    server.closeAllConnections();
    await new Promise((done) => server.close(done));
  });
  return `http://127.0.0.1:${server.address().port}`;
}

export async function listen(handler) {
  const server = createServer(handler).listen(0, "127.0.0.1");
  await once(server, "listening");
  return addressOf(server);
}

export async function call(url: string, body?: unknown, headers = {}, method = body === undefined ? "GET" : "POST") {
  const response = await fetch(url, {
    method,
    headers: { ...(body !== undefined && { "content-type": "application/json" }), ...headers },
    body: JSON.stringify(body),
  });
  const text = await response.text();
  const type = response.headers.get("content-type")?.split(";")[0];
  const json: any = type?.endsWith("json") ? JSON.parse(text) : undefined;
  return { status: response.status, headers: response.headers, type, text, body: json };
}

/** Reads server-sent events as the standard says: any of its three line ends, comments skipped. */
export function eventsIn(text: string) {
  const events: [string, unknown][] = [];
  let [name, data] = ["message", [] as string[]];
  for (const line of text.split(/\r\n|\r|\n/)) {
    if (line.startsWith("event: ")) name = line.slice(7);
    if (line.startsWith("data: ")) data.push(line.slice(6));
    if (line !== "") continue;
    if (data.length > 0) events.push([name, JSON.parse(data.join("\n"))]);
    [name, data] = ["message", []];
  }
  return events;
}
